"""Which things look alike, and in what order they deserve a look."""

import math
from collections.abc import Sequence

import numpy as np

from rba.footage.search.detections import area
from rba.footage.search.records import Tracklet
from rba.utils.json_object import JsonObject

# Things share a group from this cosine between their appearances on. A mark goes to a whole group, so it is
# stricter than what links one thing through time.
GROUPED = 0.7
# Each factor lies between its least value and 1, so that no single one can sink a thing.
LEAST_SURE, LEAST_LASTING, LEAST_ON_ROAD, LEAST_NEW = 0.3, 0.55, 0.25, 0.4
# In seconds. To last longer adds nothing, and a photo counts as one.
LASTING, PHOTO_LASTS = 3, 1
# Below this share of the frame, a score rests on one or two of the model's patches, and counts less.
SPECK = 1 / 2000
# Forty of a kind count a little over half as much as one.
COMMONNESS = 0.2


def _between(least: float, share: float) -> float:
    return least + (1 - least) * min(1, max(0, share))


def own_factors(tracklets: Sequence[Tracklet], seconds: float, settings: JsonObject) -> dict[str, float]:
    """Of one thing: those that do not depend on the other events."""
    (low, high), threshold = settings["score_range"], settings["threshold"]
    headroom = high - threshold if high > threshold else high - low
    size = min(1, max(area(each.best.box) for each in tracklets) / SPECK)
    familiarity = float(np.median([seen.familiarity for each in tracklets for seen in each.detections]))
    return {
        "sure": _between(LEAST_SURE, math.sqrt(size) * (max(each.score for each in tracklets) - threshold) / headroom),
        "lasting": _between(LEAST_LASTING, (seconds or PHOTO_LASTS) / LASTING),
        "on_road": _between(LEAST_ON_ROAD, max(each.on_road for each in tracklets)),
        "new": _between(LEAST_NEW, 1 - familiarity),
    }


def rarity(look_alikes: int) -> float:
    return 1 / (1 + COMMONNESS * math.log(look_alikes))


def group(appearances: Sequence[np.ndarray]) -> list[int]:
    """A number for each. A thing joins the group whose first member it is most like, so groups cannot drift."""
    leaders = np.empty((len(appearances), len(appearances[0]) if appearances else 0), np.float32)
    count, numbers = 0, []
    for appearance in appearances:
        likeness = leaders[:count] @ appearance
        if count and likeness.max() >= GROUPED:
            numbers.append(int(likeness.argmax()))
        else:
            leaders[count] = appearance
            numbers.append(count)
            count += 1
    return numbers
