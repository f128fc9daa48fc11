"""The close look around a candidate, which decides whether it is strange and whether it lasts."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from PIL import Image
from scipy import ndimage

from rba.footage.search.detection.detector import Detector
from rba.footage.search.detection.pictures import crop_of
from rba.footage.search.detection.screening import Candidate, Sample, as_object
from rba.footage.search.detections import SIMILAR, Detection, pixel_box, relative_box, window_around
from rba.inference.objects import UnknownObject, find_objects, least_area
from rba.inference.second_look import LEAST_GAIN, close_scale, weigh_looks
from rba.media.video import DecodedFrame, VideoReader

# (H, W) of a close look in the model's pixels, and how many times a candidate's own sides it must show.
CLOSE_SIZE, CONTEXT = (224, 308), 3
# For each sample on average. It bounds the cost of footage in which the model doubts everything.
LOOKS_ALLOWED = 2.5
LOOKS_AT_ONE_THING = 2
# In seconds: how far the frames lie that must verify_tracks a thing, and how long a frame must last to need none.
NEIGHBOUR, LASTING_FRAME = 0.2, 0.5
# The close look may widen a candidate by this share of its side.
GROWTH = 0.4


@dataclass(frozen=True)
class Verified:
    """A candidate that held. `found` is in the frame's own pixels."""

    found: UnknownObject
    detection: Detection
    crop: np.ndarray


@dataclass(eq=False)
class Track:
    """One thing's candidates in order of time.

    Attributes:
        strange_at: The times of the frames in which it lies above the threshold, by the best look so far.
    """

    candidates: list[Candidate]
    strange_at: set[float]
    verified: list[Verified] = field(default_factory=list)
    fills_its_time: bool = False

    @property
    def is_event(self) -> bool:
        return bool(self.verified) and (len(self.strange_at) > 1 or self.fills_its_time)


def enlarged(values: np.ndarray, window: tuple[slice, slice], size: tuple[int, int]) -> np.ndarray:
    """The part of a coarse map that lies in this window of a frame of `size`, at the frame's resolution."""
    (rows, columns), down, across = window, values.shape[0] / size[0], values.shape[1] / size[1]
    right, bottom = min(columns.stop * across, values.shape[1]), min(rows.stop * down, values.shape[0])
    shape, box = (columns.stop - columns.start, rows.stop - rows.start), (columns.start * across, rows.start * down)
    picture = Image.fromarray(values.astype(np.float32))
    return np.asarray(picture.resize(shape, Image.Resampling.BILINEAR, (*box, right, bottom)))


class _Tile:
    """The window around one candidate."""

    def __init__(self, detector: Detector, candidate: Candidate) -> None:
        self.detector, self.candidate, self.size = detector, candidate, candidate.sample.size
        coarse, box = candidate.sample.look, pixel_box(candidate.detection.box, self.size)
        screened = math.sqrt(coarse.scores.size / math.prod(self.size))
        finest = max(screened, close_scale(self.size))
        own = box[3] - box[1], box[2] - box[0]
        sides = [max(least / finest, CONTEXT * side) for least, side in zip(CLOSE_SIZE, own, strict=True)]
        self.window = rows, columns = window_around(box, sides, self.size)
        self.shape = rows.stop - rows.start, columns.stop - columns.start
        self.scale = min(finest, math.sqrt(math.prod(CLOSE_SIZE) / math.prod(self.shape)))
        self.shows_more = self.scale >= LEAST_GAIN * screened
        # The two looks weigh as they do in the model's second look, for which its threshold was set.
        self.road_around = np.asarray(coarse.underfoot(candidate.found, detector.road), np.float32)

    def _objects(self, scores: np.ndarray) -> list[UnknownObject]:
        least = least_area(self.size, self.detector.segmenter.second_look)
        return find_objects(scores, self.detector.threshold, round(least))

    def verify(self, image: np.ndarray, closely: bool) -> Verified | None:
        candidate, coarse = self.candidate, self.candidate.sample.look
        scores = enlarged(coarse.scores, self.window, self.size)
        close = self.detector.look(image[self.window], self.scale) if closely and self.shows_more else None
        if close is not None:
            scores = weigh_looks(scores, close.scores, self.road_around)
        growth = 1 if close is None else max(2, round(GROWTH * math.sqrt(candidate.found.area)))
        near = enlarged(ndimage.maximum_filter(candidate.found.mask, 2 * growth + 1), self.window, self.size) > 0.5
        if not (objects := self._objects(np.where(near, scores, self.detector.threshold))):
            return None
        mask = np.zeros(self.size, bool)
        for part in objects:
            mask[self.window][part.window] |= part.mask_in_box
        found, detection = as_object(mask, objects[0].score), candidate.detection
        if close is not None:
            detection = replace(detection, appearance=close.appearance(mask[self.window], coarse.background))
        detection = replace(detection, box=relative_box(found.box, self.size), score=found.score)
        return Verified(found, detection, crop_of(image, found.box))

    def is_also_in(self, image: np.ndarray, held: Verified) -> bool:
        """Whether a neighbouring frame shows something strange that looks the same."""
        close = self.detector.look(image[self.window], self.scale)
        # That frame was not screened, so the candidate's own coarse score stands in where there is a candidate.
        scores = weigh_looks(np.full_like(close.scores, self.candidate.found.score), close.scores, self.road_around)
        scores[close.scores <= self.candidate.sample.level] = -np.inf
        background = self.candidate.sample.look.background
        looks = (close.appearance(found.mask, background) for found in self._objects(scores))
        return any(look @ held.detection.appearance >= SIMILAR for look in looks)


def _plan(detector: Detector, tracks: Sequence[Track], samples: int) -> dict[Sample, list[tuple[Track, _Tile, bool]]]:
    """For each sample, whose window to take, and whether to look closely. The likeliest things come first."""
    allowed = LOOKS_ALLOWED * samples
    plan = defaultdict(list)
    for track in sorted(tracks, key=lambda track: -max(each.found.score for each in track.candidates)):
        for candidate in sorted(track.candidates, key=lambda each: -each.found.score)[:LOOKS_AT_ONE_THING]:
            tile = _Tile(detector, candidate)
            closely = tile.shows_more and allowed >= 1
            # What screening finds strange by itself is never dropped for want of time.
            if closely or candidate.found.score > detector.threshold:
                allowed -= closely + (len(track.strange_at) == 1)
                plan[candidate.sample].append((track, tile, closely))
    return plan


def verify_tracks(
    detector: Detector, reader: VideoReader, chains: list[list[Candidate]], samples: list[Sample], spacing: float
) -> list[Track]:
    """The chains that are strange in two frames or more."""
    tracks = [
        Track(chain, {each.sample.time for each in chain if each.found.score > detector.threshold}) for chain in chains
    ]
    plan, gap = _plan(detector, tracks, len(samples)), max(reader.period, min(NEIGHBOUR, spacing))
    for sample in filter(plan.__contains__, samples):
        before, own, after = (reader.at(max(0, sample.due + step)) for step in (-gap, 0, gap))
        if own is None:
            continue
        neighbours: list[DecodedFrame] = [frame for frame in (after, before) if frame and frame.time != own.time]
        image = own.pixels(sample.size)
        for track, tile, closely in plan[sample]:
            if (held := tile.verify(image, closely)) is None:
                track.strange_at.discard(sample.time)
                continue
            track.verified.append(held)
            track.strange_at.add(sample.time)
            track.fills_its_time = reader.period >= LASTING_FRAME or not neighbours
            for frame in neighbours:
                if not track.is_event and tile.is_also_in(frame.pixels(sample.size), held):
                    track.strange_at.add(frame.time)
    return [track for track in tracks if track.is_event]
