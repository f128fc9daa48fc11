"""How well a model segments the classes that it knows."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from rba.data.frames import FrameSet, is_table
from rba.data.known import for_classes, open_known
from rba.data.labels import ORDINARY, VOID
from rba.errors import RbaError
from rba.evaluation.run import progress, run_record
from rba.inference.processes import Processes
from rba.inference.segmenter import AnomalySegmenter
from rba.metrics import ClassMetrics


def open_held_out(source: Any, split: str | None = None) -> FrameSet:
    """The named split; by default `val`, or the whole of a folder that has no splits."""
    if split is not None or is_table(source):
        return open_known(source, split)
    try:
        return open_known(source, "val")
    except RbaError:
        if not Path(source).is_dir() or any(Path(source).glob("**/train*/")):
            raise
        return open_known(source)


def has_named_classes(source: Any, split: str | None = None) -> bool:
    """Whether this is a dataset of known classes, such as CamVid, and so no anomaly benchmark."""
    try:
        return not is_table(source) and bool(open_held_out(source, split).class_names)
    except RbaError:
        return False


def evaluate_classes(frames: FrameSet, segmenter: AnomalySegmenter) -> dict[str, Any]:
    names, processes = segmenter.class_names, Processes.current()
    frames, metric = for_classes(frames, names), ClassMetrics(len(names))
    for _, image, labels in progress(frames, processes, "Segmenting"):
        metric.update(segmenter.maps(image, []).labels, np.where(labels < ORDINARY, labels, VOID))
    figures = processes.merge(metric).compute()
    iou = {name: None if math.isnan(value) else value for name, value in zip(names, figures["iou"], strict=True)}
    return {"miou": figures["miou"], "iou": iou, "run": run_record(frames, segmenter.describe())}
