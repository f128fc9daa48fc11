"""What a release wrote must open in every later one. The files in stored/ are never regenerated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from huggingface_hub import HfApi
from safetensors.torch import load_file

from rba import AnomalySegmenter
from rba.finetune import finetune


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).parents[1] / "stored/v1", tmp_path / "v1"))
    return np.load("expected.npz")


def test_a_model_with_its_threshold_and_statistics(stored):
    result = AnomalySegmenter.from_pretrained("model")("data/images/0.png")
    assert (result.scorer, result.threshold) == ("mahalanobis", 5.0)
    np.testing.assert_allclose(result.anomaly, stored["model"], rtol=1e-3)


def test_a_model_with_a_second_look(stored):
    later = Path(__file__).parents[1] / "stored/v2"
    shutil.copy(later / "rba_config.json", "model")
    segmenter = AnomalySegmenter.from_pretrained("model")
    assert segmenter.plan_second_look(stored["model"].shape) is not None and segmenter.threshold == 5.0
    np.testing.assert_allclose(segmenter("data/images/0.png").anomaly, np.load(later / "expected.npy"), rtol=1e-3)


def test_decoders_alone(stored, hub):
    later = Path(__file__).parents[1] / "stored/v3"
    HfApi().create_repo("me/backbone")
    HfApi().upload_folder(repo_id="me/backbone", folder_path=later / "backbone")
    with pytest.raises(OSError, match="me/backbone"):  # The cache is still empty.
        AnomalySegmenter.from_pretrained(later / "model", local_files_only=True)
    segmenter = AnomalySegmenter.from_pretrained(later / "model")
    np.testing.assert_allclose(segmenter("data/images/0.png").anomaly, np.load(later / "expected.npy"), atol=1e-4)


def test_heads(stored):
    segmenter = AnomalySegmenter.from_pretrained("heads", base_model="model")
    np.testing.assert_allclose(segmenter("data/images/0.png").anomaly, stored["heads"], atol=1e-4)


def test_a_checkpoint_resumes(stored, caplog):
    caplog.set_level("INFO", "rba")
    resumed = finetune("run.yaml")
    assert "Resuming at step 2 of 3" in caplog.text
    np.testing.assert_allclose(resumed("data/images/0.png").anomaly, stored["heads"], atol=1e-3)


def test_a_scan_is_continued(stored, rba):
    assert rba("score", "data/images/1.png", "--model", "model", "--out", "scan")[0] == 0
    assert [json.loads(line)["name"] for line in Path("scan/results.jsonl").read_text().splitlines()] == [
        "0.png",
        "1.png",
    ]
    np.testing.assert_allclose(np.load("scan/maps/0.png.npy"), stored["model"], rtol=1e-3)


@pytest.mark.parametrize("paste", ["photos", "instances", "staged"])
def test_a_run_of_the_second_release_resumes_to_its_weights(paste, stored, monkeypatch, caplog):
    """Each way of pasting keeps its fingerprint and the order of its random draws."""
    monkeypatch.setattr("rba.training.threshold.SAMPLES", 1)
    caplog.set_level("INFO", "rba")
    shutil.copytree(Path(__file__).parents[1] / "stored/runs", "runs")
    finetune(f"runs/{paste}.yaml")
    assert "Resuming at step 1 of 3" in caplog.text
    ours, theirs = (load_file(f"runs/{name}.safetensors") for name in (f"{paste}/heads", paste))
    torch.testing.assert_close(ours, theirs, atol=2e-4, rtol=0)
