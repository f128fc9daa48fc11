"""The most frames and training steps a second that the host allows, with a stand-in of no cost for the model.

These are ceilings: a real model on a real device can only be slower. Each row gives the CPU time too.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stdout, suppress
from io import StringIO
from itertools import islice
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import av
import numpy as np
from accelerate import Accelerator
from PIL import Image

from rba import AnomalySegmenter
from rba.augmentation.samples import Samples
from rba.cli import main as run_command
from rba.data.known import for_classes, open_known
from rba.media.images import load_image, resize
from rba.media.video import read_video
from rba.training.batches import Batches
from rba.training.losses.targets import Counts, Targets
from rba.training.settings import FinetuneSettings

FRAMES, STEPS, BATCH_SIZE = 24, 4, 16


def report(name: str, count: int, work: Callable[[], object]) -> None:
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    print(f"{name}: {count / wall:.1f} a second, {1000 * cpu / count:.0f} ms of CPU each, on {cpu / wall:.1f} cores")


def write_inputs(image: np.ndarray, labels: np.ndarray, root: Path) -> None:
    for folder in ("frames", "city/images", "city/masks"):
        (root / folder).mkdir(parents=True)
    with av.open(str(root / "clip.mp4"), "w") as container:
        stream = container.add_stream("libx264", rate=30, options={"slices": "1", "threads": "1", "preset": "fast"})
        stream.height, stream.width = image.shape[:2]
        for number in range(FRAMES):
            Image.fromarray(moved := np.roll(image, 7 * number, 1)).save(root / f"frames/{number}.jpg", quality=90)
            container.mux(stream.encode(av.VideoFrame.from_ndarray(moved, format="rgb24")))
        container.mux(stream.encode())
    Image.fromarray(resize(image, (1024, 2048))).save(root / "city/images/a.png")
    Image.fromarray(resize(labels.astype(np.uint8), (1024, 2048), nearest=True)).save(root / "city/masks/a.png")


def score(root: Path) -> None:
    with suppress(SystemExit), redirect_stdout(StringIO()):
        run_command(["score", str(root / "frames"), "--out", str(root / "out"), "--device", "cpu"])


def prepare_steps(batches: Batches) -> None:
    """All that a step does on the host before the model runs."""
    for (part,) in islice(batches.from_step(0), STEPS):
        targets = Targets(part.labels, Counts.of(part.labels), part.labels)
        assert targets.samples and targets.with_outliers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photo")
    image = resize(load_image(parser.parse_args().photo), (1080, 1920))
    segmenter = AnomalySegmenter.from_pretrained(device="cpu")
    maps = segmenter.maps(image, [segmenter.scorer])
    with tempfile.TemporaryDirectory() as folder:
        write_inputs(image, maps.labels.numpy(), root := Path(folder))
        decoded = read_video(root / "clip.mp4", lambda number: True)
        report("H.264 frames at 1080p, decoded", FRAMES, lambda: sum(1 for _ in decoded))
        # A device does all from the image's upload to the maps' download, so that is what the stand-in replaces.
        with patch.object(AnomalySegmenter, "batch_maps", lambda self, images, *others: [maps] * len(images)):
            report("JPEG frames at 1080p, to results", FRAMES, lambda: segmenter(sorted(root.glob("frames/*"))))
            with patch.object(AnomalySegmenter, "from_pretrained", lambda *given, **options: segmenter):
                report("The same through rba score, with all its files", FRAMES, lambda: score(root))
        samples = Samples([for_classes(open_known(root / "city"), segmenter.class_names)], (512, 1024))
        settings = FinetuneSettings(steps=STEPS, batch_size=BATCH_SIZE)
        on_device = SimpleNamespace(preprocessing=SimpleNamespace(normalise=lambda images: images))
        batches = Batches(samples, on_device, settings, Accelerator(cpu=True))
        report(f"Steps of {BATCH_SIZE} samples from 2048×1024 PNGs", STEPS, lambda: prepare_steps(batches))


if __name__ == "__main__":
    main()
