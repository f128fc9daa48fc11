"""Stores one of everything, or opens it, with whichever versions this Python has: `stacks.py write|read FOLDER`."""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from builders import FAMILIES, photo, write_classes, write_coco

from rba import AnomalySegmenter
from rba.cli import main
from rba.finetune import finetune
from rba.training import loop

# With every layer in training, the checkpoint holds each name that differs between the versions.
RUN = {"data": "data", "outliers": "coco", "steps": 2, "batch_size": 2, "min_outlier_side": 0, "scope": "all"}
TRAINED = ("mask2former", "light")


def score(family, *images):
    try:
        main(["score", *images, "--model", family, "--out", f"{family}-scan"])
    except SystemExit as stopped:
        assert stopped.code == 0


def write():
    write_classes(Path("data"))
    write_coco(Path("coco"))
    for family, build in FAMILIES.items():
        AnomalySegmenter(build(), threshold=-0.5).save_pretrained(family)
        base = AnomalySegmenter.from_pretrained(family)
        np.save(f"{family}.npy", base(photo()).anomaly)
        score(family, "data/train/images/0.png")
        with torch.no_grad():
            next(p for name, p in base.model.named_parameters() if "class_" in name and "bias" in name)[0] += 1
        tuned = AnomalySegmenter(base.bundle)
        tuned.save_pretrained(f"{family}-heads", heads_only=True)
        np.save(f"{family}-heads.npy", tuned(photo()).anomaly)
    save = loop.save_checkpoint

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    for family in TRAINED:
        with mock.patch.object(loop, "save_checkpoint", save_and_stop), suppress(KeyboardInterrupt):
            finetune(**RUN, model=family, out=f"{family}-run", checkpoint_every=1)


def read():
    for family in FAMILIES:
        for name in (family, f"{family}-heads"):
            result = AnomalySegmenter.from_pretrained(name)(photo())
            np.testing.assert_allclose(result.anomaly, np.load(f"{name}.npy"), atol=1e-4, err_msg=name)
            assert result.threshold == -0.5
        score(family, "data/train/images/1.png")
        lines = Path(f"{family}-scan/results.jsonl").read_text().splitlines()
        assert [json.loads(line)["name"] for line in lines] == ["0.png", "1.png"]
    for family in TRAINED:
        with mock.patch.object(loop, "load_checkpoint", wraps=loop.load_checkpoint) as resuming:
            finetune(**RUN, model=family, out=f"{family}-run")
        assert resuming.called


if __name__ == "__main__":
    os.chdir(sys.argv[2])
    {"write": write, "read": read}[sys.argv[1]]()
