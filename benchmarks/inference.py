"""Image in, map out: rba beside stock transformers and its faster peers, in alternation."""

import argparse
import statistics
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import fresh_process, in_fresh_process, memory_mb, rba_as_written, swin_b, timed
from PIL import Image

from rba import AnomalySegmenter
from rba.inference.devices import has_native_bfloat16
from rba.inference.export import export_module
from rba.models.networks.preprocessing import Preprocessing

OURS = ("rba", "rba-bf16", "one-level", "one-level-bf16", "rba-small", "rba-small-bf16")
PEERS = ("stock-bf16", "compile", "compile-bf16", "onnxruntime")
SAME_WEIGHTS = ("stock", "rba", "rba-bf16", *PEERS)

_running: list[Callable[[np.ndarray], np.ndarray]] = []


class Logits(torch.nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.model = swin_b()

    def forward(self, pixel_values: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        outputs = self.model(pixel_values=pixel_values)
        return outputs.class_queries_logits, outputs.masks_queries_logits


def pixel_values(image: np.ndarray) -> torch.Tensor:
    preprocessing = Preprocessing()
    return preprocessing.normalise(
        torch.tensor(image)[None], preprocessing.input_sizes(image.shape[:2], 1)[1]
    ).contiguous()


def export_stock(image: np.ndarray, graph: Path) -> None:
    export_module(Logits(), pixel_values(image), graph, ["pixel_values"], ["classes", "masks"])


def stock_network(name: str, graph: Path) -> Callable[[torch.Tensor], Any]:
    if name != "onnxruntime":
        return torch.compile(Logits()) if name.startswith("compile") else Logits()
    import onnxruntime

    session = onnxruntime.InferenceSession(graph, providers=["CPUExecutionProvider"])
    return lambda pixels: [torch.from_numpy(part) for part in session.run(None, {"pixel_values": pixels.numpy()})]


def prepare(name: str, graph: Path) -> None:
    half = name.endswith("bf16")
    if name in OURS:
        options = {"precision": "bfloat16" if half else "float32", "device": "cpu"}
        if name.startswith("rba-small"):
            segmenter = AnomalySegmenter.from_pretrained("rba-small", **options)
        else:
            segmenter = AnomalySegmenter(swin_b(name.startswith("one-level")), **options)
        _running.append(lambda image: segmenter(image).anomaly)
        return
    network = stock_network(name, graph)

    @torch.inference_mode()
    def run(image: np.ndarray) -> np.ndarray:
        pixels = pixel_values(image)
        with torch.autocast("cpu", enabled=half):
            outputs = network(pixels)
        return rba_as_written(*outputs, pixels.shape[2:])[0][0, : image.shape[0], : image.shape[1]].numpy()

    _running.append(run)


def run_once(image: np.ndarray) -> tuple[float, np.ndarray, float]:
    return *timed(lambda: _running[0](image)), memory_mb()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photo")
    parser.add_argument("--size", nargs=2, type=int, default=(1024, 2048), metavar=("HEIGHT", "WIDTH"))
    parser.add_argument("--rounds", type=int, default=3)
    possible = [name for name in OURS + PEERS if has_native_bfloat16() or not name.endswith("bf16")]
    parser.add_argument("--only", nargs="+", choices=possible, default=possible, help="besides stock")
    arguments = parser.parse_args()
    image = np.array(Image.open(arguments.photo).convert("RGB").resize(arguments.size[::-1]))
    with ExitStack() as stack:
        graph = Path(stack.enter_context(tempfile.TemporaryDirectory()), "stock.onnx")
        if "onnxruntime" in arguments.only:
            in_fresh_process(export_stock, image, graph)
        processes = {name: stack.enter_context(fresh_process()) for name in ("stock", *arguments.only)}
        for name, process in processes.items():
            process.submit(prepare, name, graph).result()
            if name.startswith("compile"):
                print(f"{name}: the first frame took {process.submit(run_once, image).result()[0]:.0f} s", flush=True)
        runs: dict[str, list[Any]] = {name: [] for name in processes}
        for _ in range(arguments.rounds):
            for name, process in processes.items():
                runs[name].append(process.submit(run_once, image).result())
    seconds = {name: statistics.median(run[0] for run in each) for name, each in runs.items()}
    _, stock_map, stock_memory = runs["stock"][-1]
    print(f"{'':15}{'seconds':>9}{'speed':>8}{'peak MB':>9}{'share':>7}{'largest difference':>20}  each round")
    for name, each in runs.items():
        _, scores, memory = each[-1]
        difference = f"{np.abs(scores - stock_map).max():.1e}" if name in SAME_WEIGHTS else ""
        speed, rounds = seconds["stock"] / seconds[name], " ".join(f"{run[0]:.1f}" for run in each)
        share = memory / stock_memory
        print(f"{name:15}{seconds[name]:9.2f}{speed:7.2f}×{memory:9.0f}{share:7.2f}{difference:>20}  {rounds}")


if __name__ == "__main__":
    main()
