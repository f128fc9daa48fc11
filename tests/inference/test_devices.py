"""What a GPU would meet, as far as a CPU can show it."""

from datetime import timedelta
from types import SimpleNamespace

import pytest
import torch
from builders import oneformer

from rba import AnomalySegmenter
from rba.inference.runtime.batches import is_out_of_memory
from rba.inference.runtime.devices import for_this_process
from rba.training.accelerator import start_accelerator
from rba.training.settings import FinetuneSettings


@pytest.mark.parametrize(
    ("rank", "asked", "taken"),
    [("3", "cuda", "cuda:1"), ("1", "cuda:0", "cuda:0"), ("1", "cpu", "cpu"), ("-1", "cuda", "cuda")],
)
def test_each_process_takes_its_own_gpu(rank, asked, taken, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", rank)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert for_this_process(torch.device(asked)) == torch.device(taken)


def test_no_float64_goes_to_the_device(monkeypatch):
    model, moved, move = oneformer(), set(), torch.nn.Module.to
    model.criterion.logit_scale.data = model.criterion.logit_scale.data.double()

    def watched(module, *arguments):
        moved.update(value.dtype for value in module.state_dict().values())
        return move(module, *arguments)

    monkeypatch.setattr(torch.nn.Module, "to", watched)
    AnomalySegmenter(model)
    assert torch.float32 in moved and torch.float64 not in moved


@pytest.fixture
def second_of_two_gpus(monkeypatch):
    """What `accelerate launch --multi_gpu` gives its second process. Returns what rba then asks for."""
    asked = {}
    environment = {"LOCAL_RANK": "1", "RANK": "1", "WORLD_SIZE": "2", "ACCELERATE_MIXED_PRECISION": "no"}
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda *arguments: True)
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: asked.update(current=device))
    state = SimpleNamespace(device=torch.device("cuda:1"))
    monkeypatch.setattr("rba.inference.runtime.processes.PartialState", lambda **given: asked.update(given) or state)
    monkeypatch.setattr("rba.training.accelerator.choose_device", lambda name: for_this_process(torch.device(name)))
    monkeypatch.setattr("rba.training.accelerator.Accelerator", asked.update)
    return asked


@pytest.mark.parametrize(("setting", "precision"), [("auto", "bf16"), ("no", "no")])
def test_a_launched_process_takes_its_gpu_mixed_precision_and_patience(setting, precision, second_of_two_gpus):
    start_accelerator(FinetuneSettings(device="cuda", mixed_precision=setting))
    assert second_of_two_gpus["current"] == torch.device("cuda:1")
    assert second_of_two_gpus["mixed_precision"] == precision
    assert second_of_two_gpus["timeout"] >= timedelta(hours=1)


def test_a_macs_words_for_too_little_memory():
    assert is_out_of_memory(RuntimeError("Invalid buffer size: 4.50 GB"))
    assert not is_out_of_memory(RuntimeError("Invalid shape"))
