"""Draw a toy dataset for the tutorial, so that it needs no download.

    python examples/draw_dataset.py drawn

It writes labelled roads to `train`, boxes and rocks to `outliers`, and roads with a cow to `anomalies`.
"""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image

from rba.augmentation.drawing.demo_scene import CLASSES, draw_labelled_scene
from rba.augmentation.drawing.solids import draw_solid


def save(path: Path, pixels: np.ndarray) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path)


def main(root: Path, count: int = 4) -> None:
    if root.exists():
        raise SystemExit(f"{root} already exists. Choose another folder.")
    for seed in range(count):
        image, labels = draw_labelled_scene(count + seed, with_cow=False)
        save(root / f"train/images/{seed}.png", image)
        save(root / f"train/masks/{seed}.png", labels)
        for number in range(5 * seed, 5 * seed + 5):
            save(root / f"outliers/{number}.png", draw_solid(image, np.random.default_rng(number)))
        image, labels = draw_labelled_scene(seed, with_cow=True)
        save(root / f"anomalies/images/{seed}.png", image)
        save(root / f"anomalies/masks/{seed}.png", (labels == 254).astype(np.uint8))
    (root / "train/classes.txt").write_text("\n".join(CLASSES))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    main(parser.parse_args().folder)
