"""The close look around a candidate, which decides whether it is strange and whether it lasts."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from PIL import Image
from scipy import ndimage

from rba.footage.search.detection.candidates import Candidate, as_object
from rba.footage.search.detection.detector import Detector, Look
from rba.footage.search.detection.pictures import crop_of
from rba.footage.search.detection.screening import Sample
from rba.footage.search.detections import SIMILAR, Detection, pixel_box, relative_box, window_around
from rba.footage.search.recordings import RecordingReader
from rba.inference.objects import UnknownObject, least_area
from rba.inference.second_look import LEAST_GAIN, ON_ROAD, close_scale, weigh_looks
from rba.media.images import resize

# (H, W) of a close look in the model's pixels, and how many times a candidate's own sides it must show.
CLOSE_SIZE, CONTEXT = (224, 308), 3
# For each sample on average. It bounds the cost of footage in which the model doubts everything.
LOOKS_ALLOWED = 2.5
LOOKS_AT_ONE_THING = 2
# In seconds: how far the frames lie that must confirm a thing, and how long a frame must last to need none.
NEIGHBOUR, LASTING_FRAME = 0.2, 0.5
# The close look may widen a candidate by this share of its side.
GROWTH = 0.4
# Off the road, an event must once get this share of the way from the threshold to the highest score.
OFF_ROAD_MARGIN = 0.5


@dataclass(frozen=True)
class Verified:
    """A candidate that held. `found` is in the picture's own pixels."""

    found: UnknownObject
    detection: Detection
    crop: np.ndarray


def enlarged(values: np.ndarray, window: tuple[slice, slice], size: tuple[int, int]) -> np.ndarray:
    """The part of a coarse map that lies in this window of a frame of `size`, at the frame's resolution."""
    (rows, columns), down, across = window, values.shape[0] / size[0], values.shape[1] / size[1]
    right, bottom = min(columns.stop * across, values.shape[1]), min(rows.stop * down, values.shape[0])
    shape, box = (columns.stop - columns.start, rows.stop - rows.start), (columns.start * across, rows.start * down)
    picture = Image.fromarray(values.astype(np.float32))
    return np.asarray(picture.resize(shape, Image.Resampling.BILINEAR, (*box, right, bottom)))


class _Tile:
    """The window around one candidate.

    Attributes:
        closely: Whether the model is to look at it.
        pixels: The window as the model takes it, in the sample's frame and then in its neighbours, by their times.
    """

    def __init__(self, detector: Detector, candidate: Candidate) -> None:
        self.detector, self.candidate, self.size = detector, candidate, candidate.sample.size
        coarse, self.box = candidate.sample.look, pixel_box(candidate.detection.box, self.size)
        screened = math.sqrt(coarse.scores.size / math.prod(self.size))
        finest = max(screened, close_scale(self.size))
        own = self.box[3] - self.box[1], self.box[2] - self.box[0]
        sides = [max(least / finest, CONTEXT * side) for least, side in zip(CLOSE_SIZE, own, strict=True)]
        self.window = rows, columns = window_around(self.box, sides, self.size)
        self.shape = rows.stop - rows.start, columns.stop - columns.start
        self.scale = min(finest, math.sqrt(math.prod(CLOSE_SIZE) / math.prod(self.shape)))
        self.closely = self.scale >= LEAST_GAIN * screened
        # The two looks weigh as they do in the model's second look, for which its threshold was set.
        self.road_around = np.asarray(coarse.underfoot(candidate.found, detector.road), np.float32)
        self.pixels: dict[float, np.ndarray] = {}
        self.crop = np.zeros((0, 0, 3), np.uint8)

    @property
    def may_hold(self) -> bool:
        """Off the road, even the highest score of a close look cannot lift a faint spot above the threshold."""
        found = self.candidate.found
        peak = self.candidate.sample.look.scores[found.window].max(keepdims=True)
        best = weigh_looks(peak, np.full_like(peak, self.detector.highest), self.road_around)
        return found.score > self.detector.threshold or (self.closely and bool(best > self.detector.threshold))

    def cut(self, images: dict[float, np.ndarray]) -> None:
        size = max(1, round(self.shape[0] * self.scale)), max(1, round(self.shape[1] * self.scale))
        self.pixels = {time: resize(image[self.window], size).copy() for time, image in images.items()}
        self.crop = crop_of(next(iter(images.values())), self.box)

    def _objects(self, scores: np.ndarray) -> list[UnknownObject]:
        return self.detector.objects(scores, round(least_area(self.size, self.detector.segmenter.second_look)))

    def verify(self, close: Look | None) -> Verified | None:
        candidate, coarse = self.candidate, self.candidate.sample.look
        scores = enlarged(coarse.scores, self.window, self.size)
        if close is not None:
            scores = weigh_looks(scores, resize(close.scores, self.shape), self.road_around)
        growth = 1 if close is None else max(2, round(GROWTH * math.sqrt(candidate.found.area)))
        near = enlarged(ndimage.maximum_filter(candidate.found.mask, 2 * growth + 1), self.window, self.size) > 0.5
        if not (objects := self._objects(np.where(near, scores, -np.inf))):
            return None
        mask = np.zeros(self.size, bool)
        for part in objects:
            mask[self.window][part.window] |= part.mask_in_box
        found, detection = as_object(mask, objects[0].score), candidate.detection
        if close is not None:
            detection = replace(detection, appearance=close.appearance(mask[self.window], coarse.background))
        return Verified(found, replace(detection, box=relative_box(found.box, self.size), score=found.score), self.crop)

    def is_clear(self, held: Verified) -> bool:
        """A street's margins are full of things that hover about the threshold, and come and go with the encoding."""
        if self.road_around >= ON_ROAD:
            return True
        threshold, usual = self.detector.threshold, float(np.median(self.candidate.sample.look.scores))
        # A model whose scores lie close together never gets near the highest, so the frame's own spread caps the way.
        way = min(self.detector.highest - threshold, max(0.0, threshold - usual))
        return held.found.score >= threshold + OFF_ROAD_MARGIN * way

    def shows(self, close: Look, held: Verified) -> bool:
        """Whether the look at a neighbouring frame shows something strange that looks the same."""
        closer, sample = resize(close.scores, self.shape), self.candidate.sample
        # That frame was not screened, so the candidate's own coarse score stands in where there is a candidate.
        scores = weigh_looks(np.full_like(closer, self.candidate.found.score), closer, self.road_around)
        scores[closer <= sample.level] = -np.inf
        looks = (close.appearance(found.mask, sample.look.background) for found in self._objects(scores))
        return any(look @ held.detection.appearance >= SIMILAR for look in looks)


@dataclass(eq=False)
class Track:
    """One thing's candidates in order of time.

    Attributes:
        strange_at: The times of the frames in which it lies above the threshold, by the best look so far.
        tiles: Those to verify, the likeliest first.
    """

    candidates: list[Candidate]
    strange_at: set[float]
    tiles: list[_Tile] = field(default_factory=list)
    verified: dict[_Tile, Verified] = field(default_factory=dict)
    fills_its_time: bool = False

    @property
    def is_event(self) -> bool:
        lasts = len(self.strange_at) > 1 or self.fills_its_time
        return lasts and any(tile.is_clear(held) for tile, held in self.verified.items())


def _choose_tiles(detector: Detector, tracks: Sequence[Track], samples: int) -> None:
    """The likeliest things come first."""
    allowed = LOOKS_ALLOWED * samples
    for track in sorted(tracks, key=lambda track: -max(each.found.score for each in track.candidates)):
        for candidate in sorted(track.candidates, key=lambda each: -each.found.score)[:LOOKS_AT_ONE_THING]:
            tile = _Tile(detector, candidate)
            tile.closely &= allowed >= 1
            # What screening finds strange by itself is never dropped for want of time.
            if tile.may_hold:
                allowed -= tile.closely + (len(track.strange_at) == 1)
                track.tiles.append(tile)


def _cut_tiles(reader: RecordingReader, tracks: Sequence[Track], samples: Sequence[Sample], spacing: float) -> None:
    """In one pass through the video, so that the model can then take the tiles in batches."""
    tiles: dict[Sample, list[_Tile]] = defaultdict(list)
    for tile in (tile for track in tracks for tile in track.tiles):
        tiles[tile.candidate.sample].append(tile)
    gap = max(reader.period, min(NEIGHBOUR, spacing))
    for sample in filter(tiles.__contains__, samples):
        before, own, after = (reader.at(max(0, sample.due + step)) for step in (-gap, 0, gap))
        if own is not None:
            frames = (own,) if reader.period >= LASTING_FRAME else (own, after, before)
            images = {frame.time: frame.pixels() for frame in frames if frame}
            for tile in tiles[sample]:
                tile.cut(images)


def verify_tracks(
    detector: Detector, reader: RecordingReader, chains: list[list[Candidate]], samples: list[Sample], spacing: float
) -> list[Track]:
    """The chains that are strange in two frames or more."""
    tracks = [Track(chain, {x.sample.time for x in chain if x.found.score > detector.threshold}) for chain in chains]
    _choose_tiles(detector, tracks, len(samples))
    _cut_tiles(reader, tracks, samples, spacing)
    for rank in range(LOOKS_AT_ONE_THING):
        # A thing that is faint in all its samples, and plain at its strangest, gets no further look.
        turn = [(x, x.tiles[rank]) for x in tracks if x.tiles[rank:] and (not rank or x.strange_at or x.verified)]
        turn = [(track, tile) for track, tile in turn if tile.pixels]
        looks = iter(detector.looks([next(iter(tile.pixels.values())) for _, tile in turn if tile.closely], 1))
        for track, tile in turn:
            if (held := tile.verify(next(looks) if tile.closely else None)) is None:
                track.strange_at.discard(tile.candidate.sample.time)
            else:
                track.verified[tile] = held
                track.strange_at.add(tile.candidate.sample.time)
                track.fills_its_time |= len(tile.pixels) == 1
    for side in (1, 2):
        turn = [(x, tile) for x in tracks if not x.is_event for tile in x.verified if len(tile.pixels) > side]
        neighbours = [list(tile.pixels.items())[side] for _, tile in turn]
        closer = detector.looks([pixels for _, pixels in neighbours], 1)
        for (track, tile), (time, _), look in zip(turn, neighbours, closer, strict=True):
            if tile.shows(look, track.verified[tile]):
                track.strange_at.add(time)
    return [track for track in tracks if track.is_event]
