"""The small pictures that the review page shows of a thing."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from rba.footage.search.detections import Detection, enclosing, pixel_box, relative_box, window_around
from rba.media.borders import PictureArea
from rba.media.images import resize, size_within
from rba.media.video import suffix_for_browsers, write_video
from rba.utils.files import atomic_path

# A crop's longest side, the least that it takes from the frame, and how many times the thing's side.
CROP_SIDE, LEAST_CROP, CROP_CONTEXT = 256, 96, 1.6
FRAME_SIDE = 560
# Motion: its longer side, and the seconds before and after the best frame.
MOTION_SIDE, MOTION_REACH = 320, 1.5
QUALITY = 55
# With more things than this in one chunk, their pictures shrink to take no more room, down to this share of a side.
ROOM_FOR, LEAST_SCALE = 8, 0.4


def _within(image: np.ndarray, side: int) -> np.ndarray:
    return resize(image, size_within(image.shape[:2], side))


def crop_of(image: np.ndarray, box: Sequence[int]) -> np.ndarray:
    side = max(LEAST_CROP, CROP_CONTEXT * max(box[2] - box[0], box[3] - box[1]))
    return _within(image[window_around(box, (side, side), image.shape[:2])], CROP_SIDE).copy()


class PictureWriter:
    """Writes the pictures of one chunk, and gives their paths within the search's folder."""

    def __init__(self, folder: Path, stem: str, area: PictureArea) -> None:
        self._folder, self._stem, self.area = folder, stem, area
        self._frames: dict[float, str] = {}
        self._count, self._scale = 0, 1.0

    def make_room(self, things: int) -> None:
        self._scale = max(LEAST_SCALE, math.sqrt(ROOM_FOR / max(things, ROOM_FOR)))

    def _new_name(self, ending: str) -> str:
        self._count += 1
        return f"{self._stem}-{self._count}-{ending}"

    def _save(self, kind: str, image: np.ndarray) -> str:
        with atomic_path(self._folder / (name := self._new_name(f"{kind}.webp"))) as scratch:
            Image.fromarray(image).save(scratch, quality=QUALITY)
        return name

    def _with_borders(self, image: np.ndarray) -> np.ndarray:
        """The page draws boxes in the frame's own coordinates."""
        size = size_within(self.area.size, round(self._scale * FRAME_SIDE))
        x0, y0, x1, y1 = pixel_box(relative_box(self.area.box, self.area.size), size)
        frame = np.zeros((*size, 3), np.uint8)
        frame[y0:y1, x0:x1] = resize(image, (y1 - y0, x1 - x0))
        return frame

    def stills(self, crop: np.ndarray, frame: np.ndarray, time: float) -> dict[str, str | None]:
        """Things in one frame share its picture."""
        if time not in self._frames:
            self._frames[time] = self._save("frame", self._with_borders(frame))
        return {"crop": self._save("crop", crop), "frame": self._frames[time], "motion": None}

    def motion(self, small: Mapping[float, np.ndarray], best: Detection, seen: Sequence[Detection]) -> str | None:
        """A few seconds of the part of the frame in which the thing moves."""
        middle = min(max(best.time, min(small) + MOTION_REACH), max(small) - MOTION_REACH)
        times = [time for time in sorted(small) if abs(time - middle) <= MOTION_REACH + 1e-6]
        if len(times) < 2:
            return None
        size = small[times[0]].shape[:2]
        path = enclosing(each.box for each in (best, *seen) if each is best or times[0] <= each.time <= times[-1])
        share = max(0.5, CROP_CONTEXT * (path[2] - path[0]), CROP_CONTEXT * (path[3] - path[1]))
        window = window_around(pixel_box(path, size), (share * size[0], share * size[1]), size)
        frames = ((time - times[0], _within(small[time][window], round(self._scale * MOTION_SIDE))) for time in times)
        write_video(self._folder / (name := self._new_name(f"motion{suffix_for_browsers()}")), frames, small=True)
        return name
