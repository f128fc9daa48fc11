"""A fine-tuning step of the paper's Swin-B on 512×1024 crops, with and without cached features."""

import argparse
import statistics
import tempfile
from dataclasses import replace
from pathlib import Path

from accelerate import Accelerator
from common import swin_b, timed

from rba import AnomalyMix, FinetuneLoss
from rba.augmentation.outliers.sources import open_outliers
from rba.augmentation.samples import Samples
from rba.data.known import for_classes, open_known
from rba.data.layouts.cityscapes import CLASSES
from rba.models.storage.in_memory import bundle_in_memory
from rba.training.batches import Batches
from rba.training.loop import Trainer
from rba.training.network import Network
from rba.training.scopes import freeze
from rba.training.settings import FinetuneSettings

STEPS = 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data")
    parser.add_argument("coco", type=Path)
    parser.add_argument("--stock", action="store_true", help="three levels and nine decoder layers instead")
    arguments = parser.parse_args()
    bundle, accelerator = bundle_in_memory(swin_b(one_level=not arguments.stock)), Accelerator()
    freeze(bundle.model, "heads")
    frames, pool = for_classes(open_known(arguments.data), CLASSES), open_outliers(arguments.coco, CLASSES)
    samples = Samples([frames], (512, 1024), mix=AnomalyMix(pool, CLASSES))
    with tempfile.TemporaryDirectory() as folder:
        plain = FinetuneSettings(data=arguments.data, out=folder, steps=STEPS, batch_size=1, cache_dir=folder)
        trainer = Trainer(Network(bundle.model, FinetuneLoss(bundle.model)), plain, accelerator)
        kinds = {"plain": plain, "cached": replace(plain, cache_samples=1)}
        streams = {name: Batches(samples, bundle, each, accelerator).from_step(0) for name, each in kinds.items()}
        seconds = {name: [] for name in kinds}
        for step in range(STEPS):
            for name, stream in streams.items():
                seconds[name].append(timed(lambda step=step, stream=stream: trainer.step(step, next(stream)))[0])
    # The first step fills the cache.
    without, cached = (statistics.median(seconds[name][1:]) for name in kinds)
    print(f"plain {without:.2f} s a sample, cached {cached:.2f} s: {without / cached:.1f}×")


if __name__ == "__main__":
    main()
