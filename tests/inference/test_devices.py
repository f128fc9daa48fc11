"""What a GPU would meet, as far as a CPU can show it."""

import pytest
import torch
from builders import oneformer

from rba import AnomalySegmenter
from rba.inference.runtime.devices import for_this_process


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
