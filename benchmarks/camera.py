"""`rba finetune --ordinary` with its defaults, on a camera that the model has never seen.

A rubber duck on the dashboard and a burnt-in clock are drawn into two sets of ordinary frames. One trains, and
the other counts the false objects.
"""

import argparse
import contextlib
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import timed
from PIL import Image, ImageDraw, ImageFilter

from rba import AnomalySegmenter, evaluate
from rba.cli import main as command
from rba.finetune import finetune
from rba.media.images import load_image

SIZE, SCORED = (1280, 720), 6


def through_the_camera(frames: Path, out: Path) -> Path:
    out.mkdir()
    duck = Image.new("RGBA", SIZE)
    draw = ImageDraw.Draw(duck)
    draw.ellipse((-200, 660, 1480, 900), (34, 34, 38))
    for box, colour in (
        ((860, 610, 990, 690), (205, 160, 25)),
        ((875, 612, 965, 665), (235, 195, 45)),
        ((850, 562, 915, 625), (235, 195, 45)),
        ((826, 590, 862, 606), (220, 95, 30)),
        ((866, 580, 875, 590), (15, 15, 15)),
    ):
        draw.ellipse(box, colour)
    duck = duck.filter(ImageFilter.GaussianBlur(1.2))
    for number, path in enumerate(sorted(frames.iterdir())):
        frame = Image.fromarray(load_image(path)).resize(SIZE)
        frame.paste(duck, mask=duck)
        ImageDraw.Draw(frame).text((20, 16), f"08:{number // 60:02}:{number % 60:02}", "yellow", font_size=32)
        frame.save(out / f"{number:04}.jpg", quality=90)
    return out


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("train", "other", "outliers", "benchmark"):
        parser.add_argument(name, type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder)
        train, other = (through_the_camera(getattr(arguments, name), scratch / name) for name in ("train", "other"))
        frames = sorted(map(str, other.iterdir()))

        def score(count: int) -> None:
            with contextlib.suppress(SystemExit):
                command(["score", *frames[:count], "--out", str(scratch / f"scan{count}")])

        score(1)  # The first call sets up kernels.
        one_frame = timed(partial(score, SCORED))[0] / SCORED
        run = {"ordinary": train, "outliers": arguments.outliers, "out": scratch / "mine", "cache_dir": scratch}
        seconds, tuned = timed(partial(finetune, **run))
        print(f"Fine-tuning took {seconds:.0f} s, as long as rba score takes for {seconds / one_frame:.0f} frames.")
        for name, segmenter in (("before", AnomalySegmenter.from_pretrained()), ("after", tuned)):
            false_objects = np.mean([len(result.objects()) for result in segmenter.stream(frames)])
            ap = evaluate(arguments.benchmark, segmenter, bootstrap_rounds=0).results["rba"]["ap"]
            print(f"{name}: {false_objects:.2f} false objects a frame at {segmenter.threshold:.3f}, AP {100 * ap:.1f}")


if __name__ == "__main__":
    main()
