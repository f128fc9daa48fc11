"""A frame's time with each model that comes with the package, in alternation and in `float32`."""

import argparse
import statistics
from functools import partial

from common import timed

from rba import AnomalySegmenter
from rba.data.images import load_image, resize
from rba.shipped import SHIPPED_MODELS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photo")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    segmenters = {name: AnomalySegmenter.from_pretrained(name, device="cpu") for name in SHIPPED_MODELS}
    for size in ((720, 1280), (1024, 2048)):
        image = resize(load_image(arguments.photo), size)
        rounds = [[timed(partial(each, image))[0] for each in segmenters.values()] for _ in range(arguments.rounds)]
        seconds = dict(zip(segmenters, map(statistics.median, zip(*rounds, strict=True)), strict=True))
        for name, own in seconds.items():
            print(f"{size[1]}×{size[0]:<6}{name:13}{own:7.2f} s{own / seconds['rba-small']:7.2f}× rba-small's time")


if __name__ == "__main__":
    main()
