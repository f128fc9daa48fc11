"""Frames of known classes, with their labels in a model's own class ids."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from rba.data.class_names import are_placeholders, find_class
from rba.data.frames import FrameSet, frames_from_table, is_table
from rba.data.labels import ORDINARY, OUTLIER, VOID, values_in
from rba.data.layouts import CLASS_LAYOUTS, recognise
from rba.data.prefetch import prefetch
from rba.errors import RbaError

logger = logging.getLogger(__name__)


def open_known(source: Any, split: str | None = None) -> FrameSet:
    """A folder in any known layout, or a `datasets.Dataset`, with its own class ids."""
    if isinstance(source, FrameSet):
        return source
    return frames_from_table(source) if is_table(source) else recognise(CLASS_LAYOUTS, Path(source), split)


def classes_of(frames: FrameSet, outlier_value: int = OUTLIER) -> list[str]:
    """The set's class names; placeholders up to its highest mask value if it has none."""
    if frames.class_names:
        return list(frames.class_names)
    values = set().union(*(values_in(frame.stored_mask()) for frame in frames.frames))
    highest = max(values - {VOID, OUTLIER, outlier_value}, default=0)
    return [f"LABEL_{index}" for index in range(highest + 1)]


def for_classes(frames: FrameSet, class_names: Sequence[str], outlier_value: int = OUTLIER) -> FrameSet:
    """Read the labels as a model's classes: by name where both sides have names, else by number."""
    if len(class_names) > ORDINARY:
        raise RbaError(f"Masks can hold {ORDINARY} classes, and the model has {len(class_names)}.")
    own = range(len(frames.class_names or class_names))
    stored = dict(frames.meanings) or {value: value for value in own} | {VOID: VOID}
    targets: dict[int, int | None] = {index: index for index in range(len(class_names))}
    if frames.class_names and not are_placeholders(class_names):
        found = [find_class(name, class_names) for name in frames.class_names]
        if all(index is None for index in found):
            raise RbaError(
                f"The {frames.layout} classes ({', '.join(frames.class_names[:4])}…) match none of the "
                f"model's ({', '.join(class_names[:4])}…). Use the model's names in classes.txt or id2label."
            )
        if unmatched := [name for name, index in zip(frames.class_names, found, strict=True) if index is None]:
            logger.warning("The model has no class for these, so they count as void: %s", ", ".join(unmatched))
        targets = {position: VOID if index is None else index for position, index in enumerate(found)}
    targets |= {VOID: VOID, OUTLIER: OUTLIER}
    meanings = {value: label for value, own_id in stored.items() if (label := targets.get(own_id)) is not None}
    return replace(
        frames,
        meanings=meanings | {outlier_value: OUTLIER},
        reading=frames.reading or f"class ids, {outlier_value} outlier, 255 void",
        cure=f"The model's classes are 0 to {len(class_names) - 1}. Set other pixels to 255 (void), "
        "or name the value that marks outliers with --outlier-value.",
    )


def check_frames(frames: FrameSet, workers: int = 2) -> tuple[list[tuple[int, int]], bool]:
    """Read every frame, so that a bad one stops a run at its start.

    Returns:
        Each frame's (H, W), and whether any mask marks outliers.
    """

    def inspect(index: int) -> tuple[tuple[int, int], bool]:
        labels = frames[index][1]
        return (labels.shape[0], labels.shape[1]), bool(np.any(labels == OUTLIER))

    reports = prefetch(inspect, range(len(frames)), workers)
    found = list(tqdm(reports, "Checking data", len(frames), leave=False, delay=2))
    return [size for size, _ in found], any(marked for _, marked in found)
