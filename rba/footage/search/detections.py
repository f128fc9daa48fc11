"""A thing in one frame, and how two such compare."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
# x0, y0, x1, y1 as shares of the frame's width and height.
Box = tuple[float, float, float, float]

# Cosines between appearances. With DINOv2, one thing seen twice lies above 0.6, and two unlike things below 0.35.
UNLIKE, SIMILAR, ALIKE = 0.35, 0.5, 0.6
# The share of a box that must lie in a place, which is widened by this share of the frame.
INSIDE, PLAY = 0.6, 0.02


@dataclass(frozen=True, eq=False)
class Detection:
    """Where and how a thing was seen.

    Attributes:
        time: In seconds; 0 in a photo.
        score: The model's score for it.
        appearance: The backbone's mean features on it, less those of the frame, at unit length.
        on_road: From 0 to 1.
        is_blade: Whether it is long and thin, and reaches in from the frame's edge, as a wiper does.
        familiarity: From 0 to 1: how near it came to being taken for the camera's own.
    """

    time: float
    box: Box
    score: float
    appearance: np.ndarray
    on_road: float = 0.0
    is_blade: bool = False
    familiarity: float = 0.0


def unit(vector: np.ndarray) -> np.ndarray:
    return (vector / max(float(np.linalg.norm(vector)), 1e-12)).astype(np.float32)


def mean_appearance(detections: Iterable[Detection]) -> np.ndarray:
    return unit(np.sum([detection.appearance for detection in detections], axis=0))


def area(box: Box) -> float:
    return max(0, box[2] - box[0]) * max(0, box[3] - box[1])


def shared_area(a: Box, b: Box) -> float:
    return area((max(a[0], b[0]), max(a[1], b[1]), min(a[2], b[2]), min(a[3], b[3])))


def lies_in(box: Box, place: Box) -> bool:
    x0, y0, x1, y1 = place
    return shared_area(box, (x0 - PLAY, y0 - PLAY, x1 + PLAY, y1 + PLAY)) >= INSIDE * area(box)


def overlap(a: Box, b: Box) -> float:
    """Intersection over union."""
    return shared_area(a, b) / (area(a) + area(b) - shared_area(a, b))


def gap_between(a: Box, b: Box) -> float:
    return math.hypot(max(0, a[0] - b[2], b[0] - a[2]), max(0, a[1] - b[3], b[1] - a[3]))


def gap_to_edge(box: Box) -> float:
    return min(box[0], box[1], 1 - box[2], 1 - box[3])


def enclosing(boxes: Iterable[Box]) -> Box:
    x0, y0, x1, y1 = zip(*boxes, strict=True)
    return min(x0), min(y0), max(x1), max(y1)


def relative_box(box: Sequence[int], size: Sequence[int]) -> Box:
    """From pixels in a frame of (H, W)."""
    return box[0] / size[1], box[1] / size[0], box[2] / size[1], box[3] / size[0]


def pixel_box(box: Box, size: Sequence[int]) -> list[int]:
    x0, y0 = min(round(box[0] * size[1]), size[1] - 1), min(round(box[1] * size[0]), size[0] - 1)
    return [x0, y0, max(x0 + 1, round(box[2] * size[1])), max(y0 + 1, round(box[3] * size[0]))]


def window_around(box: Sequence[int], wanted: Sequence[float], size: Sequence[int]) -> tuple[slice, slice]:
    """Rows and columns of the `wanted` (H, W), as nearly centred on the box as a frame of `size` allows."""
    height, width = (max(1, min(round(side), limit)) for side, limit in zip(wanted, size, strict=True))
    top = min(max(0, (box[1] + box[3] - height) // 2), size[0] - height)
    left = min(max(0, (box[0] + box[2] - width) // 2), size[1] - width)
    return slice(top, top + height), slice(left, left + width)


def thinned(items: Sequence[Item], count: int) -> list[Item]:
    """At most `count`, evenly spaced from the first to the last."""
    return [items[index] for index in np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)]
