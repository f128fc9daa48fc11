"""Measuring time and memory, and the models that the benchmarks share."""

import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def memory_mb(kind: str = "VmHWM") -> float:
    """This process's peak resident memory, or with `VmRSS` its present one."""
    return int(re.search(rf"{kind}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e6


def reset_peak_memory() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def fresh_process() -> ProcessPoolExecutor:
    """Each contestant gets its own process, so that peak memory is its own."""
    return ProcessPoolExecutor(1, get_context("spawn"))


def in_fresh_process(work: Callable[..., Any], *arguments: Any) -> Any:
    with fresh_process() as process:
        return process.submit(work, *arguments).result()


def swin_b(one_level: bool = False) -> Any:
    """Mask2Former for Cityscapes with seeded random weights: the stock model, or the paper's."""
    import torch
    from transformers import SwinConfig

    from rba.training.new_model import ARCHITECTURES

    torch.manual_seed(0)
    stages = ["stage1", "stage2", "stage3", "stage4"]
    backbone = SwinConfig(
        embed_dim=128, depths=[2, 2, 18, 2], num_heads=[4, 8, 16, 32], window_size=12, out_features=stages
    )
    config_class, model_class = ARCHITECTURES["one_level" if one_level else "mask2former"]
    return model_class(config_class(backbone_config=backbone, num_labels=19)).eval()


def rba_as_written(class_logits: Any, mask_logits: Any, size: tuple[int, int]) -> tuple[Any, Any]:
    """The map and the class logits, by the paper's formula."""
    import torch

    masks = torch.nn.functional.interpolate(mask_logits.float(), size, mode="bilinear").sigmoid()
    logits = torch.einsum("bqk,bqhw->bkhw", class_logits.float().softmax(-1)[..., :-1], masks)
    return -logits.tanh().sum(1), logits
