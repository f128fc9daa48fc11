"""Anomaly datasets, with labels read as 0 inlier, 1 anomaly and 255 void."""

import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from rba.data.frames import FrameSet, frames_from_table, is_table
from rba.data.labels import ANOMALY, INLIER, VOID, values_in
from rba.data.layouts import ANOMALY_LAYOUTS, recognise
from rba.data.public import PUBLIC_SETS, fetch_public
from rba.errors import MissingFileError, RbaError
from rba.files import PathLike

CURE = "Say which are anomalies with --anomaly-values, and which to ignore with --void-values."
OBSTACLE_NAMES = re.compile("obst[ai]cle|lost|fishy|^fs_", re.IGNORECASE)


def load_benchmark(
    source: Any,
    *,
    split: str | None = None,
    anomaly_values: Collection[int] | None = None,
    void_values: Collection[int] | None = None,
    cache_dir: PathLike | None = None,
) -> FrameSet:
    """Open an anomaly dataset.

    Args:
        source: A folder in any known layout, a public set's name, or a `datasets.Dataset`.
        split: The split, where the set has any.
        anomaly_values: The mask values that mean anomaly, where the layout does not settle it.
        void_values: The mask values to ignore; by default 255. All others are then inliers.
        cache_dir: Where public sets are kept.

    Returns:
        A sequence of (image, labels) pairs. Its `to_dataset()` gives a `datasets.Dataset`.
    """
    frames = _open(source, split, cache_dir)
    if anomaly_values is None and void_values is None and frames.meanings:
        return replace(frames, cure=CURE)
    present = set().union(*(values_in(frame.stored_mask()) for frame in frames.frames))
    void = {VOID} - set(anomaly_values or ()) if void_values is None else set(void_values)
    if anomaly_values is not None:
        anomalous = set(anomaly_values)
    elif frames.meanings:
        anomalous = {value for value, meaning in frames.meanings.items() if meaning == ANOMALY} - void
    else:
        anomalous = present - void - {0}
        # 0 and 255 alone could be a black and white mask; 1 beside 2 could be road and obstacle.
        if anomalous not in ({1}, {2}):
            raise RbaError(f"The masks hold the values {sorted(present)[:10]}, which is ambiguous. {CURE}")
    if both := anomalous & void:
        raise RbaError(f"The value {min(both)} cannot be both anomaly and void. {CURE}")
    meanings = {v: ANOMALY if v in anomalous else VOID if v in void else INLIER for v in sorted(present)}
    words = {INLIER: "inlier", ANOMALY: "anomaly", VOID: "void"}
    groups = {word: [str(v) for v in meanings if meanings[v] == label] for label, word in words.items()}
    reading = ", ".join(f"{'/'.join(values)} {word}" for word, values in groups.items() if values)
    return replace(frames, meanings=meanings, reading=reading, cure=CURE)


def _open(source: Any, split: str | None, cache_dir: PathLike | None) -> FrameSet:
    if isinstance(source, FrameSet):
        return source
    if is_table(source):
        return frames_from_table(source)
    folder = Path(source)
    if not folder.exists():
        if source not in PUBLIC_SETS:
            raise MissingFileError(f"There is no dataset {source}. Give a folder, or one of: {', '.join(PUBLIC_SETS)}.")
        folder = fetch_public(source, cache_dir)
    frames = recognise(ANOMALY_LAYOUTS, folder, split)
    is_repacked_obstacles = not frames.meanings and OBSTACLE_NAMES.search(folder.resolve().name)
    return replace(frames, track="obstacle") if is_repacked_obstacles else frames
