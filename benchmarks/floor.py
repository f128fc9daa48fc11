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
from rba.inference.runtime.devices import PRECISIONS, precisions_of
from rba.models.fast.int8 import Int8Product
from rba.models.fast.layers import maps_dtype
from rba.utils.onednn import CHUNK_ROWS, Packed

KINDS = {
    "mkldnn::_linear_pointwise": "products",
    "aten::linear": "products",
    "aten::conv2d": "products",
    "onednn::qlinear_pointwise": "int8 products",
    "onednn::qconv_pointwise": "int8 products",
    "quantized::embedding_bag_byte_prepack": "quantising and rescaling",
    "aten::addcmul": "quantising and rescaling",
    "aten::addcmul_": "quantising and rescaling",
    "aten::scaled_dot_product_attention": "attention",
    "aten::embedding_bag": "deformable sampling",
    "aten::layer_norm": "normalisation",
}


def best_rate(dtype: torch.dtype) -> float:
    """Operations a second in Swin-B's most common product, with its operands in the cache."""
    weight, rows = torch.randn(2048, 512), torch.randn(CHUNK_ROWS, 512)
    if dtype == torch.int8:
        layer, rows = Int8Product(weight, None).multiply, rows.abs().byte()
    else:
        layer, rows = Packed(weight, None, dtype), rows.to(dtype)
    return 2 * CHUNK_ROWS * 512 * 2048 / float(np.median([timed(lambda: layer(rows))[0] for _ in range(100)]))


def operations(kind: str, event: Any) -> int:
    shapes = event.input_shapes
    if event.name == "aten::conv2d":
        return event.flops
    if event.name == "onednn::qconv_pointwise":
        outputs, _, height, width = shapes[3]
        return 2 * math.prod(shapes[0]) * outputs * height * width
    if event.name == "onednn::qlinear_pointwise":
        return 2 * math.prod(shapes[0]) * shapes[4][0]
    if kind == "products":
        return 2 * math.prod(shapes[0]) * shapes[1][0]
    return 4 * math.prod(shapes[0]) * shapes[1][-2] if kind == "attention" else 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photo")
    image = np.array(Image.open(parser.parse_args().photo).convert("RGB").resize((2048, 1024)))
    for precision in precisions_of(torch.device("cpu")):
        segmenter = AnomalySegmenter(swin_b(), precision=precision, device="cpu")
        segmenter(image)
        with torch.profiler.profile(record_shapes=True, with_flops=True) as profile:
            segmenter(image)
        seconds, work = Counter(), Counter()
        for event in profile.events():
            if event.cpu_parent is None:
                kind = KINDS.get(event.name, "the rest")
                seconds[kind] += event.cpu_time_total / 1e6
                work[PRECISIONS[precision] if kind == "int8 products" else maps_dtype(PRECISIONS[precision])] += (
                    operations(kind, event)
                )
        rates = {dtype: best_rate(dtype) for dtype in work}
        print(f"{precision}: {seconds.total():.1f} s")
        for kind, took in seconds.most_common():
            print(f"  {kind:26}{took:5.1f} s")
        for dtype, rate in rates.items():
            print(f"  floor: {work[dtype] / 1e12:.2f} TFLOP at {rate / 1e9:.0f} GFLOP/s is {work[dtype] / rate:.1f} s")


if __name__ == "__main__":
    main()
