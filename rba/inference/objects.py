"""From a map to objects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from rba.inference.second_look import close_scale
from rba.metrics.components import EIGHT_NEIGHBOURS

# What is thinner than this share of the image's size is a sliver along a class boundary.
SLIVER_SHARE = 1 / 200
MIN_AREA_SHARE = 1 / 20_000
# A second look sees as finely in a large frame as in one of this area, so the two limits above stop growing there.
FINEST_AREA = 1280 * 720
SCORE_PERCENTILE = 75


@dataclass(frozen=True, eq=False)
class UnknownObject:
    """A connected group of unknown pixels.

    Attributes:
        box: (x0, y0, x1, y1) in pixels; x1 and y1 lie just outside.
        score: The upper quartile of its pixels' scores, which its soft edge does not pull down.
        mask_in_box: Its pixels within the box.
        image_size: (H, W) of the image.
    """

    box: tuple[int, int, int, int]
    score: float
    mask_in_box: np.ndarray = field(repr=False)
    image_size: tuple[int, int] = field(repr=False)

    @property
    def window(self) -> tuple[slice, slice]:
        """The box as an index: `result.image[found.window]` is the object's crop."""
        return slice(self.box[1], self.box[3]), slice(self.box[0], self.box[2])

    @property
    def area(self) -> int:
        """Its size in pixels."""
        return int(self.mask_in_box.sum())

    @property
    def mask(self) -> np.ndarray:
        """H×W `bool`, at the image's size."""
        mask = np.zeros(self.image_size, bool)
        mask[self.window] = self.mask_in_box
        return mask


def area_for_limits(size: Sequence[int], second_look: bool) -> float:
    """The area that the limits are shares of, in a frame of (H, W)."""
    height, width = size
    return min(height * width, FINEST_AREA / close_scale((height, width)) ** 2 if second_look else math.inf)


def without_slivers(anomaly: np.ndarray, area: float | None = None) -> np.ndarray:
    """The map's grey opening: above any threshold, it is what a small square fits into."""
    side = 2 * max(1, round(SLIVER_SHARE * math.sqrt(area or anomaly.size) / 2)) + 1
    return ndimage.grey_opening(anomaly, size=side)


def find_objects(
    anomaly: np.ndarray, threshold: float, min_area: int | None = None, *, second_look: bool = False
) -> list[UnknownObject]:
    area = area_for_limits(anomaly.shape, second_look)
    least = MIN_AREA_SHARE * area if min_area is None else min_area
    numbers, _ = ndimage.label(without_slivers((anomaly > threshold).view(np.uint8), area), EIGHT_NEIGHBOURS)
    objects = []
    for number, (rows, columns) in enumerate(ndimage.find_objects(numbers), 1):
        mask = numbers[rows, columns] == number
        if mask.sum() >= least:
            score = float(np.percentile(anomaly[rows, columns][mask], SCORE_PERCENTILE, overwrite_input=True))
            box = columns.start, rows.start, columns.stop, rows.stop
            objects.append(UnknownObject(box, score, mask, (anomaly.shape[0], anomaly.shape[1])))
    return sorted(objects, key=lambda found: -found.score)


def strangeness(anomaly: np.ndarray, second_look: bool = False) -> float:
    """The highest threshold at which more than a sliver is left. It ranks frames, with or without objects."""
    step = max(1, int(math.sqrt(anomaly.size / 1e6)))
    area = area_for_limits(anomaly.shape, True) / step**2 if second_look else None
    return float(without_slivers(anomaly[::step, ::step], area).max())
