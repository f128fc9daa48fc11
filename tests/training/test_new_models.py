"""What `rba train` builds, and how it is stored without its backbone."""

import json
import shutil

import numpy as np
import pytest
import torch
import transformers as hf
from builders import mask2former, photo, same_maps
from huggingface_hub import HfApi
from safetensors.torch import load_file, save_file

from rba import AnomalySegmenter, RbaError, register_with_transformers
from rba.finetune import finetune
from rba.train import train

OPTIONS = ["encoder_layers=1", "encoder_feedforward_dim = 32", "dim_feedforward=48", "train_num_points=64"]


@pytest.fixture
def settings(classes, tmp_path):
    torch.manual_seed(0)
    config = hf.Dinov2Config(hidden_size=16, num_hidden_layers=4, num_attention_heads=2, patch_size=7, image_size=28)
    hf.Dinov2Model(config).save_pretrained(tmp_path / "backbone")
    shape = {"architecture": "mask2former", "queries": 5, "width": 32, "architecture_options": OPTIONS}
    return shape | {
        "data": classes,
        "backbone": tmp_path / "backbone",
        "out": tmp_path / "out",
        "steps": 1,
        "batch_size": 1,
    }


@pytest.fixture
def by_name(hub, settings):
    HfApi().create_repo("me/backbone")
    HfApi().upload_folder(repo_id="me/backbone", folder_path=settings["backbone"])
    return settings | {"backbone": "me/backbone", "decoders_only": True}


@pytest.mark.parametrize("architecture", ["mask2former", "one_level"])
def test_mask2former_on_a_plain_vision_transformer(architecture, settings):
    train(**settings | {"architecture": architecture})
    fast, stock = (AnomalySegmenter.from_pretrained(settings["out"], fast=on) for on in (True, False))
    config = fast.model.config
    assert (config.encoder_layers, config.dim_feedforward, config.train_num_points) == (1, 48, 64)
    assert list(config.backbone_config.out_indices) == [1, 2, 3, 4]
    # Anything but whole patches would shift the masks.
    assert fast.bundle.preprocessing.input_sizes((64, 96), 1) == ((64, 96), (70, 98))
    np.testing.assert_allclose(fast(photo()).anomaly, stock(photo()).anomaly, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"architecture_options": "encoder_layer=1"}, "Choose from: .*encoder_layers"),
        ({"architecture_options": "num_queries=3"}, "Unknown architecture option"),
        ({"architecture_options": "encoder_layers"}, "as encoder_layers=<int>"),
        ({"architecture_options": "encoder_layers=1.5"}, "as encoder_layers=<int>"),
        ({"architecture_options": "encoder_layers=0"}, "at least 1"),
        ({"architecture_options": "dropout=nan"}, "at least 0"),
        ({"architecture_options": "num_attention_heads=5"}, "make no model"),
        ({"backbone_layers": [3, 4]}, "four stages, not 2"),
        ({"decoders_only": True}, "backbone from the Hub"),
        ({"decoders_only": True, "scope": "all"}, "would lose the backbone"),
        ({"merge_classes": "car"}, "as two names"),
        ({"merge_classes": "van=car"}, "no class 'van'.*sky, road, car"),
        ({"merge_classes": "car=van"}, "no class 'van' for --merge-classes"),
        ({"merge_classes": ["car=road", "Car=sky"]}, "to both 'road' and 'sky'"),
    ],
)
def test_bad_settings_are_explained(change, message, settings):
    with pytest.raises(RbaError, match=message):
        train(**settings | change)
    assert not settings["out"].exists()


def test_a_merged_class_counts_as_its_target_in_training_and_validation(settings, monkeypatch):
    seen = []

    def measure(frames, segmenter):
        seen.append(np.unique(frames[0][1]).tolist())
        return {"miou": 0.0}

    monkeypatch.setattr("rba.training.validation.evaluate_classes", measure)
    monkeypatch.setattr(
        "rba.training.data.check_frames", lambda frames, _: (measure(frames, None), ([(64, 96)], False))[1]
    )
    trained = train(**settings, merge_classes="Sky=car", validation=str(settings["data"]))
    assert trained.class_names == ["road", "car"] and seen == [[0, 1], [0, 1]]


def test_decoders_alone_open_whole_and_are_saved_whole(by_name, tmp_path):
    trained, out = train(**by_name), by_name["out"]
    assert not (out / "model.safetensors").exists()
    assert not [name for name in load_file(out / "decoders.safetensors") if "pixel_level_module.encoder" in name]
    assert json.loads((out / "rba_config.json").read_text())["format_version"] == 3
    state = torch.get_rng_state()
    loaded = AnomalySegmenter.from_pretrained(out, local_files_only=True)
    assert same_maps(trained, loaded) and torch.equal(state, torch.get_rng_state())
    with pytest.raises(OSError, match=r"model\.safetensors"):  # Or it would run with a random backbone.
        hf.Mask2FormerForUniversalSegmentation.from_pretrained(out)
    loaded.save_pretrained(out, overwrite=True)
    assert not (out / "decoders.safetensors").exists()
    assert json.loads((out / "rba_config.json").read_text())["format_version"] == 1
    plain = hf.Mask2FormerForUniversalSegmentation.from_pretrained(out)
    torch.testing.assert_close(plain.state_dict(), trained.model.state_dict())


def test_decoders_alone_go_through_the_hub_and_the_pipeline(by_name, hub, rba):
    trained = train(**by_name)
    assert rba("push", by_name["out"], "me/model", "--decoders-only")[0] == 0
    assert same_maps(trained, AnomalySegmenter.from_pretrained("me/model"))
    register_with_transformers()
    for name in ("me/model", str(by_name["out"])):
        found = hf.pipeline("anomaly-segmentation", model=name, device="cpu")(photo(), threshold=0.0)
        np.testing.assert_array_equal(found["anomaly"], trained(photo()).anomaly)


def test_a_backbone_is_left_out_only_if_its_name_brings_it_back(by_name, tmp_path):
    trained = train(**by_name)
    with torch.no_grad():
        next(trained.model.model.pixel_level_module.encoder.parameters()).add_(1)
    with pytest.raises(RbaError, match="differs from me/backbone"):
        trained.save_pretrained(tmp_path / "changed", decoders_only=True)
    with pytest.raises(RbaError, match="Save the whole model"):
        AnomalySegmenter(mask2former()).save_pretrained(tmp_path / "foreign", decoders_only=True)
    with pytest.raises(RbaError, match="not both"):
        trained.save_pretrained(tmp_path / "both", decoders_only=True, heads_only=True)


def test_incomplete_decoders_are_refused(by_name):
    train(**by_name)
    file = by_name["out"] / "decoders.safetensors"
    save_file({k: v.clone() for k, v in load_file(file).items() if k != "class_predictor.bias"}, file)
    with pytest.raises(RbaError, match=r"class_predictor\.bias"):
        AnomalySegmenter.from_pretrained(by_name["out"])
    file.write_bytes(file.read_bytes()[:5000])
    with pytest.raises(RbaError, match="damaged"):
        AnomalySegmenter.from_pretrained(by_name["out"])
    file.unlink()
    with pytest.raises(RbaError, match="is missing"):
        AnomalySegmenter.from_pretrained(by_name["out"])


def test_heads_move_together_with_their_local_base(by_name, coco, tmp_path):
    train(**by_name | {"out": tmp_path / "runs/base"})
    run = {"data": by_name["data"], "outliers": coco, "steps": 1, "batch_size": 1, "min_outlier_side": 0}
    tuned = finetune(**run, model=tmp_path / "runs/base", out=tmp_path / "runs/heads", heads_only=True)
    shutil.move(tmp_path / "runs", tmp_path / "moved")
    moved = AnomalySegmenter.from_pretrained(tmp_path / "moved/heads")
    moved.save_pretrained(tmp_path / "again", heads_only=True)
    moved.save_pretrained(tmp_path / "decoders", decoders_only=True)
    assert all(same_maps(tuned, AnomalySegmenter.from_pretrained(tmp_path / name)) for name in ("again", "decoders"))
