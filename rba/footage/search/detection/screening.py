"""The coarse look at each sample of a chunk."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from rba.footage.search.detection.detector import Detector, Look
from rba.footage.search.detection.squeezing import LEAST_HEIGHT, PLAY, Squeeze, ground_rows
from rba.footage.search.detection.stillness import COLUMNS, ChangeDetector, share_of, trusted
from rba.footage.search.recordings import RecordingReader
from rba.media.borders import PictureArea
from rba.media.images import resize, size_within
from rba.media.prefetch import read_ahead

# Small things fade when a frame is scaled down. So a candidate may lie this share of the way
# from the threshold down to the frame's median score.
CANDIDATE_MARGIN = 0.4
# Small frames are kept for the pictures: their longer side, the seconds between them, and the most around a sample.
THUMBNAIL_SIDE, THUMBNAIL_STEP, THUMBNAIL_REACH = 640, 0.2, 7
# So many samples are squeezed alike. It is not the batch size, so that the events do not depend on that.
GROUP = 8
# The horizon is first found in a picture whose sides are divided by this.
GLANCE = 3

# A small picture for each time.
Thumbnails = dict[float, np.ndarray]


@dataclass(frozen=True, eq=False)
class Sample:
    """The picture that is on the screen at `due`. It began at `time`, and candidates score above `level`."""

    due: float
    time: float
    area: PictureArea
    look: Look
    level: float

    @property
    def size(self) -> tuple[int, int]:
        return self.area.shape


@dataclass(frozen=True, eq=False)
class _Decoded:
    due: float
    time: float
    area: PictureArea
    image: np.ndarray
    changed: range


def _decode(
    detector: Detector, reader: RecordingReader, times: Sequence[float], spacing: float, thumbnails: Thumbnails
) -> Iterator[_Decoded]:
    steps = 2 * int(spacing / (2 * THUMBNAIL_STEP)) + 1
    reach, changes, last = min(steps // 2, THUMBNAIL_REACH), ChangeDetector(), None
    for due in times:
        for step in range(-reach, reach + 1):
            if (picture := reader.at(due + step * spacing / steps)) is None:
                break
            if picture.time not in thumbnails:
                thumbnails[picture.time] = picture.pixels(size_within(picture.area.shape, THUMBNAIL_SIDE))
            if step == 0 and picture.time != last:
                last, image = picture.time, picture.pixels(detector.screen_size(picture.area.shape))
                yield _Decoded(due, picture.time, picture.area, image, changes.changed(image))


def _look_at(detector: Detector, frames: Sequence[_Decoded], squeeze: Squeeze | None) -> dict[_Decoded, Look]:
    """At the columns that have changed."""
    images = [frame.image[:, share_of(frame.changed, frame.image.shape[1])] for frame in frames]
    looks = detector.looks(list(map(squeeze.apply, images)) if squeeze else images, 1)
    return dict(zip(frames, map(squeeze.undo, looks) if squeeze else looks, strict=True))


def _patched(earlier: Look, part: Look, columns: range) -> Look:
    def patch(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        whole, inner = share_of(columns, old.shape[1]), share_of(trusted(columns), old.shape[1])
        places = (np.arange(inner.start, inner.stop) + 0.5 - whole.start) / max(1, whole.stop - whole.start)
        patched, rows = old.copy(), np.arange(len(old)) * len(new) // len(old)
        patched[:, inner] = new[rows][:, (places * new.shape[1]).astype(int)]
        return patched

    pairs = (earlier.scores, part.scores), (earlier.labels, part.labels), (earlier.features, part.features)
    return Look(*(patch(old, new) for old, new in pairs))


def _squeeze_after(detector: Detector, looks: Sequence[Look], height: int, present: Squeeze | None) -> Squeeze | None:
    """For the samples that follow these."""
    found = [rows for look in looks if (rows := ground_rows(look, detector.ground))]
    if not found:
        return None
    horizon = float(np.median([first for first, _ in found]))
    if present and abs(horizon - present.horizon) <= PLAY:
        return present
    return Squeeze.around(horizon, max(last for _, last in found), height, detector.size_multiple)


def screen(
    detector: Detector, reader: RecordingReader, times: Sequence[float], spacing: float, thumbnails: Thumbnails
) -> Iterator[Sample]:
    """Fills `thumbnails` on the way. The first groups are small, since little is known of the horizon yet."""
    frames = _decode(detector, reader, times, spacing, thumbnails)
    groups = (list(islice(frames, min(GROUP, 2 ** max(0, number - 1)))) for number in range(len(times)))
    squeeze: Squeeze | None = None
    looks: list[Look] = []
    for group in read_ahead(filter(None, groups)):
        height, width = group[0].image.shape[:2]
        if height >= LEAST_HEIGHT:
            looks = looks or detector.looks([resize(group[0].image, (height // GLANCE, width // GLANCE))], 1)
            squeeze = _squeeze_after(detector, looks, height, squeeze)
        seen = _look_at(detector, [frame for frame in group if frame.changed], squeeze)
        if squeeze:  # The camera tilts, or the road rises.
            horizons = {frame: ground_rows(look, detector.ground) for frame, look in seen.items()}
            seen |= _look_at(detector, [x for x, rows in horizons.items() if rows and squeeze.hides(rows[0])], None)
        for frame in group:
            look = seen[frame] if frame.changed else looks[-1]
            look = _patched(looks[-1], look, frame.changed) if 0 < len(frame.changed) < COLUMNS else look
            looks = [*looks, look := look.within(frame.area)][-len(group) :]
            median = min(float(np.median(look.scores[::4, ::4])), detector.threshold)
            level = detector.threshold - CANDIDATE_MARGIN * (detector.threshold - median)
            yield Sample(frame.due, frame.time, frame.area, look, level)
