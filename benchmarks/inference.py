"""Image in, map out: rba beside stock transformers and its faster peers, in alternation."""

import argparse
import statistics
import tempfile
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from common import fresh_process, in_fresh_process, memory_mb, rba_as_written, swin_b, timed
from peers import GRAPH_ENGINES, pixel_values, stock_network, write_graph
from PIL import Image

from rba import AnomalySegmenter
from rba.inference.runtime.devices import autocast, choose_device, precisions_of

OURS = ("rba", "one-level", "rba-small")
ENGINES = ("stock", "compile", *GRAPH_ENGINES, *OURS)
SUFFIXES = {"float32": "", "bfloat16": "-bf16", "float16": "-fp16", "int8": "-int8"}
LACKING = {("stock", "int8"), ("compile", "int8"), ("onnxruntime", "bfloat16")}

_running: list[Callable[[list[np.ndarray]], np.ndarray]] = []


class Round(NamedTuple):
    """`seconds` are for one frame. On a GPU, `memory` is what torch has held there."""

    seconds: float
    scores: np.ndarray
    memory: float


def contestants(device: str) -> dict[str, tuple[str, str]]:
    """The engine and precision for each name, as far as this device has them."""
    return {
        engine + SUFFIXES[precision]: (engine, precision)
        for precision in precisions_of(torch.device(device))
        for engine in ENGINES
        if (engine, precision) not in LACKING and (device == "cpu" or engine not in GRAPH_ENGINES)
    }


def prepare(engine: str, precision: str, folder: Path, device: str, batch_size: int) -> None:
    if engine in OURS:
        options = {"precision": precision, "device": device, "batch_size": batch_size}
        if engine == "rba-small":
            segmenter = AnomalySegmenter.from_pretrained("rba-small", **options)
        else:
            segmenter = AnomalySegmenter(swin_b(engine == "one-level"), **options)
        _running.append(lambda images: segmenter(images)[0].anomaly)
        return
    network = stock_network(engine, precision, folder, device)

    @torch.inference_mode()
    def run(images: list[np.ndarray]) -> np.ndarray:
        pixels, (height, width) = pixel_values(images, device), images[0].shape[:2]
        with autocast(torch.device(device), precision):
            outputs = network(pixels)
        return rba_as_written(*outputs, pixels.shape[2:])[0][:, :height, :width].cpu().numpy()[0]

    _running.append(run)


def run_once(images: list[np.ndarray], device: str) -> Round:
    """The maps end in the main memory, so the time includes the wait for a GPU."""
    seconds, scores = timed(lambda: _running[0](images))
    memory = torch.cuda.max_memory_allocated(device) / 1e6 if device.startswith("cuda") else memory_mb()
    return Round(seconds / len(images), scores, memory)


def race(
    chosen: dict[str, tuple[str, str]], images: list[np.ndarray], device: str, count: int
) -> dict[str, list[Round]]:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))

        def warmed_up(process: Executor, name: str) -> Executor:
            process.submit(prepare, *chosen[name], folder, device, len(images)).result()
            first = process.submit(run_once, images, device).result()
            print(f"{name}: the first frame took {first.seconds:.1f} s", flush=True)
            return process

        heavy = [name for name, (engine, _) in chosen.items() if engine in GRAPH_ENGINES]
        for name in heavy:
            in_fresh_process(write_graph, *chosen[name], images[0], folder)
        loaded = {name: warmed_up(stack.enter_context(fresh_process()), name) for name in chosen if name not in heavy}
        rounds: dict[str, list[Round]] = {name: [] for name in chosen}
        for name in list(chosen) * count:
            with ExitStack() as turn:
                process = loaded.get(name) or warmed_up(turn.enter_context(fresh_process()), name)
                rounds[name].append(process.submit(run_once, images, device).result())
    return rounds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photo")
    parser.add_argument("--size", nargs=2, type=int, default=(1024, 2048), metavar=("HEIGHT", "WIDTH"))
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--device", default="cpu", help="cpu, or cuda, which has not been run")
    parser.add_argument("--batch-size", type=int, default=1)
    parser.add_argument("--only", nargs="+", metavar="NAME", help="besides stock, such as rba rba-int8 openvino")
    arguments = parser.parse_args()
    possible = contestants(device := str(choose_device(arguments.device)))
    if arguments.batch_size > 1:  # The graphs take one frame.
        possible = {name: each for name, each in possible.items() if each[0] not in GRAPH_ENGINES}
    if unknown := set(arguments.only or ()) - possible.keys():
        parser.error(f"{min(unknown)} does not run here. Choose from: {' '.join(possible)}")
    chosen = {name: possible[name] for name in ("stock", *(arguments.only or possible))}
    image = np.array(Image.open(arguments.photo).convert("RGB").resize(arguments.size[::-1]))
    rounds = race(chosen, [image] * arguments.batch_size, device, arguments.rounds)
    seconds = {name: statistics.median(one.seconds for one in each) for name, each in rounds.items()}
    stock = rounds["stock"][-1]
    print(
        f"{'':17}{'seconds':>9}{'speed':>8}{'peak MB':>9}{'share':>7}{'largest':>9}{'mean difference':>17}  each round"
    )
    for name, each in rounds.items():
        memory, errors = each[-1].memory, np.abs(each[-1].scores - stock.scores)
        difference = "" if chosen[name][0] in OURS[1:] else f"{errors.max():9.1e}{errors.mean():17.1e}"
        speed, times = seconds["stock"] / seconds[name], " ".join(f"{one.seconds:.3g}" for one in each)
        share = memory / stock.memory
        print(f"{name:17}{seconds[name]:9.3f}{speed:7.2f}×{memory:9.0f}{share:7.2f}{difference:26}  {times}")


if __name__ == "__main__":
    main()
