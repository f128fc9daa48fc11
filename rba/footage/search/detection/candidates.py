"""The spots of a screened sample that may be strange."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from rba.footage.search.detection.detector import Detector
from rba.footage.search.detection.screening import Sample
from rba.footage.search.detections import ALIKE, Detection, area, gap_between
from rba.inference.objects import UnknownObject, find_objects

MOST_CANDIDATES = 40
# Look-alikes in one frame are parts of one thing if the gap is below this share of the larger one's side.
PART_GAP = 0.5


@dataclass(frozen=True, eq=False)
class Candidate:
    """`found` is in the pixels of the sample's look."""

    sample: Sample
    found: UnknownObject
    detection: Detection


def as_object(mask: np.ndarray, score: float) -> UnknownObject:
    """All of an H×W mask, which must not be empty, as one object."""
    rows, columns = ndimage.find_objects(mask.view(np.uint8))[0]
    box = columns.start, rows.start, columns.stop, rows.stop
    return UnknownObject(box, score, mask[rows, columns].copy(), (mask.shape[0], mask.shape[1]))


def spots(scores: np.ndarray, level: float) -> list[UnknownObject]:
    """What lies above any level, the strangest first."""
    return find_objects(scores, level)[:MOST_CANDIDATES]


def candidate_of(detector: Detector, sample: Sample, found: UnknownObject) -> Candidate:
    return Candidate(sample, found, detector.detection(found, sample.look, sample.time))


def _are_parts(a: Detection, b: Detection) -> bool:
    is_near = gap_between(a.box, b.box) <= PART_GAP * math.sqrt(max(area(a.box), area(b.box)))
    return is_near and float(a.appearance @ b.appearance) >= ALIKE


def candidates_in(detector: Detector, sample: Sample, fixed: np.ndarray) -> list[Candidate]:
    """The objects outside the H×W mask `fixed`, and the fainter spots that hold none."""
    scores = np.where(fixed, -np.inf, sample.look.scores)
    objects = detector.objects(scores) if scores.max() > detector.threshold else []
    faint = [replace(each, score=min(each.score, detector.threshold)) for each in spots(scores, sample.level)]
    taken = np.zeros(scores.shape, bool)
    for found in objects:
        taken[found.window] |= found.mask_in_box
    objects += [found for found in faint if not taken[found.window][found.mask_in_box].any()]
    whole: list[Candidate] = []
    for found in objects[:MOST_CANDIDATES]:
        new = candidate_of(detector, sample, found)
        for other in [other for other in whole if _are_parts(other.detection, new.detection)]:
            whole.remove(other)
            score = max(other.found.score, new.found.score)
            new = candidate_of(detector, sample, as_object(other.found.mask | new.found.mask, score))
        whole.append(new)
    return whole
