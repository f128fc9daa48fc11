"""The coarse look at each sample of a chunk, and the candidates that it yields."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from rba.footage.search.detection.detector import Detector, Look
from rba.footage.search.detections import ALIKE, Detection, area, gap_between, shared_area
from rba.inference.objects import UnknownObject, find_objects
from rba.media.images import size_within
from rba.media.prefetch import read_ahead
from rba.media.video import VideoReader

# Small things fade when a frame is scaled down. So a candidate may lie this share of the way
# from the threshold down to the frame's usual score.
CANDIDATE_MARGIN = 0.4
MOST_CANDIDATES = 40
# Look-alikes in one frame are parts of one thing if the gap is below this share of the larger one's side.
PART_GAP = 0.5
# A splinter lies with this share of its box in that of the whole thing.
SPLINTER_INSIDE = 0.6
# Small frames are kept for the pictures: their longer side, the seconds between them, and the most around a sample.
THUMBNAIL_SIDE, THUMBNAIL_STEP, THUMBNAIL_REACH = 640, 0.2, 7

# A small frame for each time.
Thumbnails = dict[float, np.ndarray]


@dataclass(frozen=True, eq=False)
class Sample:
    """The frame that is on the screen at `due`. It began at `time`, and candidates score above `level`."""

    due: float
    time: float
    size: tuple[int, int]
    look: Look
    level: float


@dataclass(frozen=True, eq=False)
class Candidate:
    """`found` is in the pixels of the sample's look."""

    sample: Sample
    found: UnknownObject
    detection: Detection


def screen(
    detector: Detector, reader: VideoReader, times: Sequence[float], spacing: float, thumbnails: Thumbnails
) -> Iterator[Sample]:
    """Fills `thumbnails` on the way. If the video changes its size, frames keep that of the first."""
    steps = 2 * int(spacing / (2 * THUMBNAIL_STEP)) + 1
    reach = min(steps // 2, THUMBNAIL_REACH)

    def decoded() -> Iterator[tuple[float, float, tuple[int, int], np.ndarray]]:
        size, last = None, None
        for due in times:
            for step in range(-reach, reach + 1):
                if (frame := reader.at(due + step * spacing / steps)) is None:
                    return
                size = size or frame.size
                if frame.time not in thumbnails:
                    thumbnails[frame.time] = frame.pixels(size_within(size, THUMBNAIL_SIDE))
                if step == 0 and frame.time != last:
                    last = frame.time
                    yield due, frame.time, size, frame.pixels(detector.screen_size(size))

    for batch in detector.segmenter.batches(read_ahead(decoded()), lambda frame: frame[3]):
        for (due, time, size, _), look in zip(batch, detector.looks([frame[3] for frame in batch], 1), strict=True):
            usual = min(float(np.median(look.scores[::4, ::4])), detector.threshold)
            yield Sample(due, time, size, look, detector.threshold - CANDIDATE_MARGIN * (detector.threshold - usual))


def as_object(mask: np.ndarray, score: float) -> UnknownObject:
    """All of an H×W mask, which must not be empty, as one object."""
    rows, columns = ndimage.find_objects(mask.view(np.uint8))[0]
    box = columns.start, rows.start, columns.stop, rows.stop
    return UnknownObject(box, score, mask[rows, columns].copy(), (mask.shape[0], mask.shape[1]))


def candidate_of(detector: Detector, sample: Sample, found: UnknownObject) -> Candidate:
    return Candidate(sample, found, detector.detection(found, sample.look, sample.time))


def _are_parts(a: Detection, b: Detection) -> bool:
    is_near = gap_between(a.box, b.box) <= PART_GAP * math.sqrt(max(area(a.box), area(b.box)))
    return is_near and float(a.appearance @ b.appearance) >= ALIKE


def candidates_in(detector: Detector, sample: Sample, fixed: np.ndarray) -> list[Candidate]:
    """The objects outside the H×W mask `fixed`, and the fainter spots that hold none."""
    scores = np.where(fixed, -np.inf, sample.look.scores)
    objects = find_objects(scores, detector.threshold)
    faint = [replace(each, score=min(each.score, detector.threshold)) for each in find_objects(scores, sample.level)]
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


def without_splinters(chains: list[list[Candidate]], spacing: float) -> list[list[Candidate]]:
    """Without the second chain that begins when a thing falls in two for a moment."""

    def is_inside(part: Detection, whole: Detection) -> bool:
        return (
            abs(part.time - whole.time) < 1.5 * spacing
            and shared_area(part.box, whole.box) >= SPLINTER_INSIDE * area(part.box)
            and float(part.appearance @ whole.appearance) >= ALIKE
        )

    def is_splinter(chain: list[Candidate], of: list[Candidate]) -> bool:
        # Its best moment must not be lost with it.
        is_lesser = len(chain) < len(of) and max(x.found.score for x in chain) <= max(x.found.score for x in of)
        return is_lesser and all(any(is_inside(part.detection, whole.detection) for whole in of) for part in chain)

    return [chain for chain in chains if not any(is_splinter(chain, other) for other in chains)]
