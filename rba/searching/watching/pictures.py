"""The small pictures that the review page shows of a thing."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from rba.data.images import resize, size_within
from rba.files import atomic_path
from rba.searching.sightings import Sighting, enclosing, pixel_box, window_around

# A crop's longest side, the least that it takes from the frame, and how many times the thing's side.
CROP_SIDE, LEAST_CROP, CROP_CONTEXT = 256, 72, 1.5
FRAME_SIDE = 640
# Motion: its longer side, and the seconds before and after the best frame.
MOTION_SIDE, MOTION_REACH = 320, 1.5
QUALITY, MOTION_QUALITY = 70, 40


def _within(image: np.ndarray, side: int) -> np.ndarray:
    return resize(image, size_within(image.shape[:2], side))


def crop_of(image: np.ndarray, box: Sequence[int]) -> np.ndarray:
    side = max(LEAST_CROP, CROP_CONTEXT * max(box[2] - box[0], box[3] - box[1]))
    return _within(image[window_around(box, (side, side), image.shape[:2])], CROP_SIDE).copy()


class Album:
    """Writes the pictures of one part, and gives their paths within the search's folder."""

    def __init__(self, folder: Path, stem: str) -> None:
        self._folder, self._stem = folder, stem
        self._frames: dict[float, str] = {}
        self._count = 0

    def _save(self, kind: str, images: Sequence[np.ndarray], **options: object) -> str:
        self._count += 1
        name = f"{self._stem}-{self._count}-{kind}.webp"
        first, *rest = map(Image.fromarray, images)
        with atomic_path(self._folder / name) as scratch:
            first.save(scratch, save_all=bool(rest), append_images=rest, **{"quality": QUALITY, "method": 2} | options)
        return name

    def stills(self, crop: np.ndarray, frame: np.ndarray, time: float) -> dict[str, str | None]:
        """Things in one frame share its picture."""
        if time not in self._frames:
            self._frames[time] = self._save("frame", [_within(frame, FRAME_SIDE)])
        return {"crop": self._save("crop", [crop]), "frame": self._frames[time], "motion": None}

    def motion(self, reel: Mapping[float, np.ndarray], best: Sighting, sightings: Sequence[Sighting]) -> str | None:
        """A few seconds of the part of the frame in which the thing moves."""
        middle = min(max(best.time, min(reel) + MOTION_REACH), max(reel) - MOTION_REACH)
        times = [time for time in sorted(reel) if abs(time - middle) <= MOTION_REACH + 1e-6]
        if len(times) < 2:
            return None
        size = reel[times[0]].shape[:2]
        path = enclosing(each.box for each in (best, *sightings) if each is best or times[0] <= each.time <= times[-1])
        share = max(0.5, CROP_CONTEXT * (path[2] - path[0]), CROP_CONTEXT * (path[3] - path[1]))
        window = window_around(pixel_box(path, size), (share * size[0], share * size[1]), size)
        steps = np.rint(1000 * np.diff(times)).astype(int).tolist()
        images = [_within(reel[time][window], MOTION_SIDE) for time in times]
        return self._save("motion", images, quality=MOTION_QUALITY, duration=[*steps, steps[-1]], loop=0)
