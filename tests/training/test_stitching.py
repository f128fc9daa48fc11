"""Moving a light head onto another backbone, and a feature cache in int8."""

import numpy as np
import pytest
import torch
import transformers as hf
from builders import FAMILIES, dinov2, photo
from safetensors.torch import load_file

from rba import AnomalySegmenter, RbaError
from rba.finetune import finetune
from rba.models.fast.int8 import has_int8
from rba.training.loop import Trainer

RUN = {
    "scope": "decoders",
    "paste": "instances",
    "batch_size": 2,
    "mask_loss": "dense",
    "paste_probability": 1,
    "workers": 1,
}


@pytest.fixture(autouse=True)
def few_samples(monkeypatch):
    monkeypatch.setattr("rba.training.stitching.SAMPLES", 12)


def save_shuffled(backbone, folder):
    """The same function with its channels in another order, which a linear layer can undo."""
    order, width = torch.randperm(16, generator=torch.Generator().manual_seed(0)), 16
    weights = backbone.state_dict()
    for name, value in weights.items():
        reads = value.ndim == 2 and any(part in name for part in ("query", "key", "value", "q_", "k_", "v_", "fc1"))
        is_inner = value.ndim == 1 and any(part in name for part in ("query", "key", "value", "q_", "k_", "v_", "fc1"))
        axis = -1 if reads or "token" in name or "position" in name else 0
        if not is_inner and value.shape[axis] == width:
            weights[name] = value.index_select(axis, order)
    shuffled = type(backbone)(backbone.config)
    shuffled.load_state_dict(weights)
    shuffled.save_pretrained(folder)


def test_the_head_gives_its_old_maps_on_an_equivalent_backbone(classes, coco, tmp_path):
    start = AnomalySegmenter(FAMILIES["light"]())
    save_shuffled(start.model.backbone, tmp_path / "backbone")
    run = RUN | {"model": start, "data": classes, "outliers": coco, "steps": 1, "learning_rate": 1e-7}
    finetune(**run, backbone=tmp_path / "backbone", out=tmp_path / "moved")
    moved = AnomalySegmenter.from_pretrained(tmp_path / "moved")
    assert not torch.equal(moved.model.backbone.layernorm.weight, start.model.backbone.layernorm.weight)
    before, after = start(photo(50)).anomaly, moved(photo(50)).anomaly
    assert np.abs(after - before).mean() < 0.1 * before.std()


def test_a_run_resumes_on_its_own_backbone_alone(model_folder, classes, coco, tmp_path, monkeypatch):
    for name in "ab":
        config = hf.Dinov2Config(hidden_size=24, num_hidden_layers=4, num_attention_heads=2, patch_size=8)
        hf.Dinov2Model(config).save_pretrained(tmp_path / name)
    run = RUN | {"model": model_folder, "data": classes, "outliers": coco, "steps": 3, "checkpoint_every": 1}
    whole = finetune(**run, backbone=tmp_path / "a", keep_start=0.3, out=tmp_path / "whole")
    assert whole.model.backbone.channels == [24] * 3
    run |= {"keep_start": 0.3, "out": tmp_path / "stopped"}
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        step = Trainer.step
        patch.setattr(Trainer, "step", lambda self, number, passes: 1 / (number - 2) and step(self, number, passes))
        finetune(**run, backbone=tmp_path / "a")
    for other in (tmp_path / "b", None):
        with pytest.raises(RbaError, match="new_backbone"):
            finetune(**run, backbone=other)
    np.testing.assert_array_equal(finetune(**run, backbone=tmp_path / "a")(photo()).anomaly, whole(photo()).anomaly)


@pytest.mark.parametrize(
    ("family", "changes", "message"),
    [
        ("mask2former", {}, "moves a light model"),
        ("light", {}, "size_multiple is 4, not 8"),
        ("light", {"heads_only": True, "scope": "heads"}, "would lose the new --backbone"),
        ("light", {"backbone": None, "mixed_precision": "int8"}, "Add --cache-samples"),
    ],
)
def test_mistakes(family, changes, message, classes, coco, tmp_path):
    hf.Dinov2Model(dinov2(patch_size=4)).save_pretrained(tmp_path / "backbone")
    run = RUN | {"model": FAMILIES[family](), "data": classes, "outliers": coco, "backbone": tmp_path / "backbone"}
    with pytest.raises(RbaError, match=message):
        finetune(**run | changes, out=tmp_path / "out")


@pytest.mark.skipif(not has_int8(), reason="int8 needs oneDNN on x86")
def test_int8_features_are_near_the_exact_ones_and_cached_apart(model_folder, classes, coco, tmp_path):
    run = RUN | {"model": model_folder, "data": classes, "outliers": coco, "steps": 1, "cache_samples": 2}
    for precision in ("no", "int8"):
        finetune(**run, mixed_precision=precision, cache_dir=tmp_path / "cache", out=tmp_path / precision)
    first, second = (load_file(path)["features.1"].float() for path in tmp_path.glob("cache/*/0000000.safetensors"))
    assert 0 < (first - second).norm() / first.norm() < 0.05
