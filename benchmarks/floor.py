"""Where a Swin-B frame's time goes, and how long its arithmetic alone would take on this CPU."""

import argparse
import math
from collections import Counter
from typing import Any

import numpy as np
import torch
from common import swin_b, timed
from PIL import Image

from rba import AnomalySegmenter
from rba.inference.devices import PRECISIONS, has_native_bfloat16
from rba.onednn import CHUNK_ROWS, Packed

KINDS = {
    "mkldnn::_linear_pointwise": "matrix products",
    "aten::scaled_dot_product_attention": "attention",
    "aten::conv2d": "convolutions",
    "aten::embedding_bag": "deformable sampling",
    "aten::layer_norm": "normalisation",
}


def best_rate(dtype: torch.dtype) -> float:
    """Operations a second in Swin-B's most common product, with its operands in the cache."""
    layer, rows = Packed(torch.randn(2048, 512), None, dtype), torch.randn(CHUNK_ROWS, 512).to(dtype)
    return 2 * CHUNK_ROWS * 512 * 2048 / float(np.median([timed(lambda: layer(rows))[0] for _ in range(100)]))


def operations(kind: str, event: Any) -> int:
    shapes = event.input_shapes
    if kind == "matrix products":
        return 2 * math.prod(shapes[0]) * shapes[1][0]
    if kind == "attention":
        return 4 * math.prod(shapes[0]) * shapes[1][-2]
    return event.flops if kind == "convolutions" else 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photo")
    image = np.array(Image.open(parser.parse_args().photo).convert("RGB").resize((2048, 1024)))
    for precision in ("float32", "bfloat16") if has_native_bfloat16() else ("float32",):
        segmenter = AnomalySegmenter(swin_b(), precision=precision, device="cpu")
        with torch.profiler.profile(record_shapes=True, with_flops=True) as profile:
            segmenter(image)
        seconds, work = Counter(), 0
        for event in profile.events():
            if event.cpu_parent is None:
                kind = KINDS.get(event.name, "the rest")
                seconds[kind] += event.cpu_time_total / 1e6
                work += operations(kind, event)
        rate = best_rate(PRECISIONS[precision])
        print(f"{precision}: {seconds.total():.1f} s")
        for kind, took in seconds.most_common():
            print(f"  {kind:20}{took:5.1f} s")
        print(f"  floor: {work / 1e12:.2f} TFLOP at {rate / 1e9:.0f} GFLOP/s is {work / rate:.1f} s")


if __name__ == "__main__":
    main()
