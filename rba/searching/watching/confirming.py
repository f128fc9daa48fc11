"""The close look around a candidate, which decides whether it is strange and whether it lasts."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from PIL import Image
from scipy import ndimage

from rba.inference.objects import UnknownObject, find_objects, least_area
from rba.inference.second_look import LEAST_GAIN, close_scale, weigh_looks
from rba.media.video import DecodedFrame, VideoReader
from rba.searching.sightings import SIMILAR, Sighting, pixel_box, relative_box, window_around
from rba.searching.watching.looks import Looker
from rba.searching.watching.pictures import crop_of
from rba.searching.watching.screening import Candidate, Sample, as_object

# (H, W) of a close look in the model's pixels, and how many times a candidate's own sides it must show.
CLOSE_SIZE, CONTEXT = (224, 308), 3
# For each sample on average. It bounds the cost of footage in which the model doubts everything.
LOOKS_ALLOWED = 2.5
LOOKS_AT_ONE_THING = 2
# In seconds: how far the frames lie that must confirm a thing, and how long a frame must last to need none.
NEIGHBOUR, LASTING_FRAME = 0.2, 0.5
# The close look may widen a candidate by this share of its side.
GROWTH = 0.4


@dataclass(frozen=True)
class Proof:
    """A candidate that held. `found` is in the frame's own pixels."""

    found: UnknownObject
    sighting: Sighting
    crop: np.ndarray


@dataclass(eq=False)
class Track:
    """One thing's candidates in order of time.

    Attributes:
        strange_at: The times of the frames in which it lies above the threshold, by the best look so far.
    """

    candidates: list[Candidate]
    strange_at: set[float]
    proofs: list[Proof] = field(default_factory=list)
    fills_its_time: bool = False

    @property
    def is_event(self) -> bool:
        return bool(self.proofs) and (len(self.strange_at) > 1 or self.fills_its_time)


def enlarged(values: np.ndarray, window: tuple[slice, slice], size: tuple[int, int]) -> np.ndarray:
    """The part of a coarse map that lies in this window of a frame of `size`, at the frame's resolution."""
    (rows, columns), down, across = window, values.shape[0] / size[0], values.shape[1] / size[1]
    right, bottom = min(columns.stop * across, values.shape[1]), min(rows.stop * down, values.shape[0])
    shape, box = (columns.stop - columns.start, rows.stop - rows.start), (columns.start * across, rows.start * down)
    picture = Image.fromarray(values.astype(np.float32))
    return np.asarray(picture.resize(shape, Image.Resampling.BILINEAR, (*box, right, bottom)))


class _CloseUp:
    """The window around one candidate."""

    def __init__(self, looker: Looker, candidate: Candidate) -> None:
        self.looker, self.candidate, self.size = looker, candidate, candidate.sample.size
        coarse, box = candidate.sample.look, pixel_box(candidate.sighting.box, self.size)
        screened = math.sqrt(coarse.scores.size / math.prod(self.size))
        finest = max(screened, close_scale(self.size))
        own = box[3] - box[1], box[2] - box[0]
        sides = [max(least / finest, CONTEXT * side) for least, side in zip(CLOSE_SIZE, own, strict=True)]
        self.window = rows, columns = window_around(box, sides, self.size)
        self.shape = rows.stop - rows.start, columns.stop - columns.start
        self.scale = min(finest, math.sqrt(math.prod(CLOSE_SIZE) / math.prod(self.shape)))
        self.shows_more = self.scale >= LEAST_GAIN * screened
        # The two looks weigh as they do in the model's second look, for which its threshold was set.
        self.road_around = np.asarray(coarse.underfoot(candidate.found, looker.road), np.float32)

    def _objects(self, scores: np.ndarray) -> list[UnknownObject]:
        least = least_area(self.size, self.looker.segmenter.second_look)
        return find_objects(scores, self.looker.threshold, round(least))

    def prove(self, image: np.ndarray, closely: bool) -> Proof | None:
        candidate, coarse = self.candidate, self.candidate.sample.look
        scores = enlarged(coarse.scores, self.window, self.size)
        close = self.looker.look(image[self.window], self.scale) if closely and self.shows_more else None
        if close is not None:
            scores = weigh_looks(scores, close.scores, self.road_around)
        growth = 1 if close is None else max(2, round(GROWTH * math.sqrt(candidate.found.area)))
        near = enlarged(ndimage.maximum_filter(candidate.found.mask, 2 * growth + 1), self.window, self.size) > 0.5
        if not (objects := self._objects(np.where(near, scores, self.looker.threshold))):
            return None
        mask = np.zeros(self.size, bool)
        for part in objects:
            mask[self.window][part.window] |= part.mask_in_box
        found, sighting = as_object(mask, objects[0].score), candidate.sighting
        if close is not None:
            sighting = replace(sighting, appearance=close.appearance(mask[self.window], coarse.background))
        sighting = replace(sighting, box=relative_box(found.box, self.size), score=found.score)
        return Proof(found, sighting, crop_of(image, found.box))

    def is_also_in(self, image: np.ndarray, proof: Proof) -> bool:
        """Whether a neighbouring frame shows something strange that looks the same."""
        close = self.looker.look(image[self.window], self.scale)
        # That frame was not screened, so the candidate's own coarse score stands in where there is a candidate.
        scores = weigh_looks(np.full_like(close.scores, self.candidate.found.score), close.scores, self.road_around)
        scores[close.scores <= self.candidate.sample.level] = -np.inf
        background = self.candidate.sample.look.background
        looks = (close.appearance(found.mask, background) for found in self._objects(scores))
        return any(look @ proof.sighting.appearance >= SIMILAR for look in looks)


def _plan(looker: Looker, tracks: Sequence[Track], samples: int) -> dict[Sample, list[tuple[Track, _CloseUp, bool]]]:
    """For each sample, whose window to take, and whether to look closely. The likeliest things come first."""
    allowed = LOOKS_ALLOWED * samples
    plan = defaultdict(list)
    for track in sorted(tracks, key=lambda track: -max(each.found.score for each in track.candidates)):
        for candidate in sorted(track.candidates, key=lambda each: -each.found.score)[:LOOKS_AT_ONE_THING]:
            close_up = _CloseUp(looker, candidate)
            closely = close_up.shows_more and allowed >= 1
            # What screening finds strange by itself is never dropped for want of time.
            if closely or candidate.found.score > looker.threshold:
                allowed -= closely + (len(track.strange_at) == 1)
                plan[candidate.sample].append((track, close_up, closely))
    return plan


def confirm(
    looker: Looker, reader: VideoReader, chains: Sequence[list[Candidate]], samples: Sequence[Sample], spacing: float
) -> list[Track]:
    """The chains that are strange in two frames or more."""
    tracks = [
        Track(chain, {each.sample.time for each in chain if each.found.score > looker.threshold}) for chain in chains
    ]
    plan, gap = _plan(looker, tracks, len(samples)), max(reader.period, min(NEIGHBOUR, spacing))
    for sample in filter(plan.__contains__, samples):
        before, own, after = (reader.at(max(0, sample.due + step)) for step in (-gap, 0, gap))
        if own is None:
            continue
        neighbours: list[DecodedFrame] = [frame for frame in (after, before) if frame and frame.time != own.time]
        image = own.pixels(sample.size)
        for track, close_up, closely in plan[sample]:
            if (proof := close_up.prove(image, closely)) is None:
                track.strange_at.discard(sample.time)
                continue
            track.proofs.append(proof)
            track.strange_at.add(sample.time)
            track.fills_its_time = reader.period >= LASTING_FRAME or not neighbours
            for frame in neighbours:
                if not track.is_event and close_up.is_also_in(frame.pixels(sample.size), proof):
                    track.strange_at.add(frame.time)
    return [track for track in tracks if track.is_event]
