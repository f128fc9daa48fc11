import gc
import json
import logging
import re
from pathlib import Path

import pytest
import torch
import transformers as hf
from builders import PROCESSOR, light, mask2former, photo, resnet, same_maps, save
from huggingface_hub import ModelCard, constants
from safetensors.torch import load_file, save_file

from rba import AnomalySegmenter, RbaError


def test_settings_travel_and_plain_transformers_opens_it(tmp_path):
    model = mask2former()
    AnomalySegmenter(model, "energy", threshold=-1.25, max_pixels=5000).save_pretrained(tmp_path)
    loaded = AnomalySegmenter.from_pretrained(tmp_path)
    assert (loaded(photo()).scorer, loaded.threshold, loaded.bundle.preprocessing.max_pixels) == ("energy", -1.25, 5000)
    assert AnomalySegmenter.from_pretrained(tmp_path, scorer="rba").threshold is None
    plain = hf.AutoModelForUniversalSegmentation.from_pretrained(tmp_path)
    assert type(plain) is hf.Mask2FormerForUniversalSegmentation
    torch.testing.assert_close(plain.state_dict(), model.state_dict())
    assert PROCESSOR.from_pretrained(tmp_path).image_mean[0] == 0.485


def test_the_card_has_licence_results_and_a_snippet_that_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    segmenter = AnomalySegmenter(light())
    segmenter.bundle.results = [{"dataset": "Road Anomaly", "scorer": "rba", "metrics": {"ap": 0.5}}]
    segmenter.bundle.base = {"name": "someone/base", "revision": "abc", "subfolder": None}
    segmenter.save_pretrained("it's mine", license="mit")
    card = ModelCard.load("it's mine/README.md")
    assert (card.data.license, card.data.base_model, card.data.eval_results[0].metric_value) == (
        "mit",
        "someone/base",
        0.5,
    )
    save(tmp_path / "street.jpg", photo())
    exec(re.search(r"```python\n(.*?)```", card.text, re.DOTALL)[1], {})
    assert (tmp_path / "street-anomalies.png").is_file()


def test_nothing_is_overwritten_unasked(tmp_path):
    (tmp_path / "README.md").write_text("My notes")
    AnomalySegmenter(light()).save_pretrained(tmp_path)
    other = AnomalySegmenter(light(seed=1))
    with pytest.raises(RbaError, match="already holds a model"):
        other.save_pretrained(tmp_path)
    other.save_pretrained(tmp_path, overwrite=True)
    assert same_maps(other, AnomalySegmenter.from_pretrained(tmp_path))
    assert (tmp_path / "README.md").read_text() == "My notes"


def test_newer_damaged_and_incomplete_models_are_refused(tmp_path):
    AnomalySegmenter(light()).save_pretrained(tmp_path)
    weights, settings = tmp_path / "model.safetensors", tmp_path / "rba_config.json"
    save_file({k: v.clone() for k, v in load_file(weights).items() if k != "class_predictor.bias"}, weights)
    with pytest.raises(RbaError, match=r"class_predictor\.bias"):
        AnomalySegmenter.from_pretrained(tmp_path)
    weights.write_bytes(weights.read_bytes()[:5000])
    with pytest.raises(RbaError, match="damaged"):
        AnomalySegmenter.from_pretrained(tmp_path)
    settings.write_text(json.dumps({"format_version": 99}))
    with pytest.raises(RbaError, match="Upgrade rba"):
        AnomalySegmenter.from_pretrained(tmp_path)


def test_a_backbone_that_needs_another_package_names_it(tmp_path):
    if hf.utils.is_natten_available():
        pytest.skip("natten is installed")
    mask2former().save_pretrained(tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps(config | {"backbone_config": {"model_type": "dinat"}}))
    with pytest.raises(RbaError, match="needs the package natten"):
        AnomalySegmenter.from_pretrained(tmp_path)


def with_new_heads(source, **hub):
    base = AnomalySegmenter.from_pretrained(source, **hub)
    with torch.no_grad():
        base.model.class_predictor.bias[0] += 1
    return AnomalySegmenter(base.bundle)


def test_heads_alone_load_on_their_base_and_no_other(tmp_path):
    for seed in (0, 1):
        AnomalySegmenter(mask2former(seed)).save_pretrained(tmp_path / f"base{seed}")
    tuned = with_new_heads(tmp_path / "base0")
    tuned.save_pretrained(tmp_path / "heads", heads_only=True)
    assert len(load_file(tmp_path / "heads/heads.safetensors")) == 8
    assert same_maps(tuned, AnomalySegmenter.from_pretrained(tmp_path / "heads"))
    with pytest.raises(RbaError, match="another base"):
        AnomalySegmenter.from_pretrained(tmp_path / "heads", base_model=tmp_path / "base1")
    with torch.no_grad():
        tuned.model.model.transformer_module.level_embed.weight += 1
    with pytest.raises(RbaError, match="More than the two heads"):
        tuned.save_pretrained(tmp_path / "more", heads_only=True)


def test_push_and_pull_with_revisions_and_subfolders(hub, tmp_path):
    first, second = AnomalySegmenter(mask2former(0)), AnomalySegmenter(mask2former(1), "energy")
    commit = first.push_to_hub("me/model")
    second.push_to_hub("me/model")
    first.push_to_hub("me/model", revision="old", subfolder="inner/most")
    assert same_maps(second, AnomalySegmenter.from_pretrained("me/model", cache_dir=tmp_path / "elsewhere"))
    assert (tmp_path / "elsewhere/models--me--model").is_dir()
    pinned = AnomalySegmenter.from_pretrained("me/model", revision=commit)
    assert same_maps(first, pinned) and pinned.describe()["revision"] == commit
    assert same_maps(first, AnomalySegmenter.from_pretrained("me/model", revision="old", subfolder="inner/most"))


def test_heads_pin_their_bases_revision(hub):
    AnomalySegmenter(light(0)).push_to_hub("me/base")
    tuned = with_new_heads("me/base")
    tuned.push_to_hub("me/tuned")
    commit = tuned.push_to_hub("me/tuned", heads_only=True)
    assert sorted(hub.commits[commit]) == ["README.md", "heads.safetensors", "rba_config.json"]
    AnomalySegmenter(light(1)).push_to_hub("me/base")
    assert same_maps(tuned, AnomalySegmenter.from_pretrained("me/tuned"))


def test_private_models_and_refusals(hub, rba, model_folder):
    assert rba("push", model_folder, "me/secret", "--private")[0] == 0
    assert AnomalySegmenter.from_pretrained("me/secret", token=hub.TOKEN).class_names[0] == "sky"
    for options, message in (({"token": False}, "401"), ({"revision": "nope"}, "no such revision")):
        with pytest.raises(RbaError, match=message):
            AnomalySegmenter.from_pretrained("me/secret", cache_dir=model_folder.parent / "empty", **options)
    with pytest.raises(RbaError, match="404"):
        AnomalySegmenter.from_pretrained("me/absent")
    status, _, errors = rba("push", model_folder, "me/other", "--token", "wrong")
    assert status == 1 and "401" in errors.splitlines()[-1]
    rba("push", model_folder, "me/public")
    assert "is public" in rba("push", model_folder, "me/public", "--private")[2]


def test_a_dropped_connection_and_then_no_connection(hub, monkeypatch):
    segmenter = AnomalySegmenter(light())
    segmenter.push_to_hub("me/model")
    with pytest.raises(RbaError, match="not cached"):
        AnomalySegmenter.from_pretrained("me/model", local_files_only=True)
    hub.drops = 1
    assert same_maps(segmenter, AnomalySegmenter.from_pretrained("me/model"))
    assert hub.drops == 0
    hub.requests.clear()
    assert same_maps(segmenter, AnomalySegmenter.from_pretrained("me/model", local_files_only=True))
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert same_maps(segmenter, AnomalySegmenter.from_pretrained("me/model"))
    assert not hub.requests


@pytest.mark.parametrize("heads_only", [False, True])
def test_a_push_names_no_local_folder(heads_only, hub, tmp_path):
    model = light()
    model.config.backbone_config.name_or_path = "/home/secret/backbone"
    AnomalySegmenter(model).save_pretrained(tmp_path / "secret")
    tuned = with_new_heads(tmp_path / "secret")
    tuned.bundle.training = [{"data": ["secret/data"], "outliers": "C:\\secret", "model": "rba-small", "steps": 3}]
    tuned.bundle.results = [{"dataset": "Fishyscapes Lost & Found", "scorer": "rba", "metrics": {"ap": 0.5}}]
    files = hub.commits[tuned.push_to_hub("me/model", heads_only=heads_only)]
    assert not [name for name, content in files.items() if b"secret" in content]
    loaded = AnomalySegmenter.from_pretrained("me/model", base_model=tmp_path / "secret" if heads_only else None)
    assert loaded.bundle.training == [{"data": ["(local)"], "outliers": "(local)", "model": "rba-small", "steps": 3}]
    assert same_maps(tuned, loaded)
    if heads_only:
        with pytest.raises(RbaError, match="Pass it as base_model"):
            AnomalySegmenter.from_pretrained("me/model")


def test_a_wrong_licence_stops_before_the_upload(hub):
    with pytest.raises(RbaError, match=r"Did you mean 'apache-2\.0'"):
        AnomalySegmenter(light()).push_to_hub("me/model", license="Apache 2.0")
    assert not hub.requests


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="reads Linux's list of mapped files")
def test_a_loaded_model_keeps_no_file_mapped(tmp_path):
    """Windows cannot replace a file that is."""
    segmenter = AnomalySegmenter(light())
    segmenter.bundle.scorer_states = {"mahalanobis": {"means": torch.ones(3)}}
    segmenter.save_pretrained(tmp_path)
    loaded = AnomalySegmenter.from_pretrained(tmp_path)
    gc.collect()
    assert str(tmp_path) not in Path("/proc/self/maps").read_text() and same_maps(segmenter, loaded)


def test_a_mask2former_on_another_backbone_than_swin_loads_without_a_warning(tmp_path, monkeypatch):
    mask2former(backbone_config=resnet()).save_pretrained(tmp_path)
    records, handler = [], logging.Handler()
    monkeypatch.setattr(handler, "emit", records.append)
    monkeypatch.setattr(logging.getLogger("transformers"), "handlers", [handler])
    logging.Logger.warning_once.cache_clear()
    assert AnomalySegmenter.from_pretrained(tmp_path).class_names and not records
