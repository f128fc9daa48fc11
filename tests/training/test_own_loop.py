"""The public pieces, and the examples that are built from them."""

import inspect

import finetune_paper
import finetune_trainer
import numpy as np
import pytest
import torch
from builders import FAMILIES, mask2former, outputs, python, save, scene
from safetensors.torch import load_file

import rba
from rba.models.networks.preprocessing import Preprocessing, model_inputs
from rba.training.batches import Batches
from rba.utils.compat import forget_earlier_accelerator


@pytest.fixture
def arguments(classes, tmp_path):
    forget_earlier_accelerator(keep_processes=False)
    mask2former(decoder_layers=3).save_pretrained(tmp_path / "model")
    save(tmp_path / "cut/a.png", np.full((20, 24, 4), (20, 220, 20, 255), np.uint8))
    paths = [tmp_path / "model", classes / "train", tmp_path / "cut", tmp_path / "out"]
    return [*map(str, paths), "--steps", "3", "--batch-size", "2", "--crop", "64", "96", "--workers", "0"]


def moves(folder, start):
    before, after = (load_file(f"{each}/model.safetensors") for each in (start, folder))
    return {name: after[name] - value for name, value in before.items() if not torch.equal(value, after[name])}


def test_the_example_reaches_the_weights_of_finetune(arguments, monkeypatch, tmp_path):
    def same_points(rows, count, like):
        return torch.rand(rows, count, 2, generator=torch.Generator().manual_seed(count))

    seen, collate = [], Batches._collate
    monkeypatch.setattr("rba.training.losses.segmentation.random_points", same_points)
    monkeypatch.setattr(Batches, "_collate", lambda *given: seen.append(collate(*given)) or seen[-1])
    model, data, outliers, out = arguments[:4]
    run = {"steps": 3, "batch_size": 2, "paste_probability": 0.6}
    rba.finetune(model=model, data=data, outliers=outliers, out=tmp_path / "ours", **run)
    assert any((part.labels == 254).any() for part in seen)

    batches = [{"pixel_values": part.pixel_values, "labels": part.labels} for part in seen]
    monkeypatch.setattr(finetune_paper, "DataLoader", lambda *given, **options: batches)
    finetune_paper.main(finetune_paper.parser.parse_args(arguments))
    expected = moves(tmp_path / "ours", model)
    assert len(expected) == 8
    torch.testing.assert_close(moves(out, model), expected, atol=1e-7, rtol=1e-3)


# Trainer itself needs a newer accelerate than the lower bound.
@pytest.mark.parametrize("example", [finetune_paper, pytest.param(finetune_trainer, marks=pytest.mark.slow)])
def test_the_examples_train_the_two_heads(example, arguments):
    example.main(finetune_paper.parser.parse_args(arguments))
    assert len(moves(arguments[3], arguments[0])) == 8
    assert rba.AnomalySegmenter.from_pretrained(arguments[3]).class_names == ["sky", "road", "car"]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_step_of_ones_own(family):
    model, (image, labels) = FAMILIES[family](), scene(size=(48, 48))
    labels[10:30, 10:30] = 254
    parameters = rba.freeze(torch.compile(model.train(), backend="eager"))
    inputs = model_inputs(model, Preprocessing().normalise(torch.from_numpy(image)[None]))
    rba.FinetuneLoss(model)(model(**inputs), torch.from_numpy(labels)[None].long()).backward()
    assert len(parameters) == 8 and {id(p) for p in model.parameters() if p.grad is not None} == set(
        map(id, parameters)
    )


def test_the_loss_adds_rbas_on_every_layer(caplog):
    model, masks = mask2former(), torch.from_numpy(scene()[1])[None].repeat(2, 1, 1)
    masks[0, :20] = 254
    layers = [vars(outputs(size=size)) for size in ((6, 7), (8, 12))]
    given = layers[0] | {"auxiliary_logits": layers[1:]}
    with_it, without = (rba.FinetuneLoss(model, name, 2, mask_loss="dense")(given, masks) for name in ("rba", None))
    torch.testing.assert_close(with_it - without, sum(rba.rba_loss(layer, masks == 254, 2) for layer in layers))
    assert not caplog.text
    assert list(rba.FinetuneLoss(model, "dense_hybrid").parameters())
    rba.FinetuneLoss(model)(layers[0], masks[:, None])
    assert "output_auxiliary_logits=True" in caplog.text


@pytest.mark.parametrize("value", [3, -100, 256, 0.5])
def test_labels_that_the_model_lacks_are_refused(value):
    with pytest.raises(rba.RbaError, match="classes are 0 to 2"):
        rba.FinetuneLoss(mask2former())(outputs(), torch.full((2, 12, 14), value))


def test_finetune_and_train_are_functions_and_modules():
    from rba import finetune, train
    from rba.finetune import finetune as function

    assert finetune.finetune is function and inspect.signature(finetune) == inspect.signature(function)
    for call in (finetune, train):
        with pytest.raises(rba.RbaError, match="no training data"):
            call(out="nowhere")


@pytest.mark.slow
def test_the_example_under_the_launcher(arguments):
    python("-m", "accelerate.commands.launch", "--cpu", finetune_paper.__file__, *arguments[:-1], "1")
    assert len(moves(arguments[3], arguments[0])) == 8
