"""RbAScorer beside the formula as written: 100 queries, none of them idle, to 1024×2048."""

import statistics

import torch
from common import memory_mb, rba_as_written, reset_peak_memory, timed

from rba import RbAScorer

SIZE = (1024, 2048)


def main() -> None:
    torch.manual_seed(0)
    classes, masks = 3 * torch.randn(1, 100, 20), 5 * torch.randn(1, 100, 256, 512)
    contestants = {
        "RbAScorer": lambda: RbAScorer()({"class_queries_logits": classes, "masks_queries_logits": masks}, SIZE),
        "formula": lambda: rba_as_written(classes, masks, SIZE)[0],
    }
    seconds, extra, maps = {name: [] for name in contestants}, dict.fromkeys(contestants, 0.0), {}
    at_rest = memory_mb("VmRSS")
    for _ in range(7):
        for name, work in contestants.items():
            reset_peak_memory()
            took, maps[name] = timed(work)
            seconds[name].append(took)
            extra[name] = extra[name] or memory_mb() - at_rest
    medians = {name: statistics.median(each) for name, each in seconds.items()}
    for name, took in medians.items():
        print(f"{name:10}{took:7.3f} s{medians['formula'] / took:7.2f}×{extra[name]:7.0f} MB extra")
    print(f"largest difference {(maps['RbAScorer'] - maps['formula']).abs().max():.1e}")


if __name__ == "__main__":
    main()
