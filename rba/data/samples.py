"""An endless, numbered stream of training samples."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rba.data.anomaly_mix import paste_instances, paste_photo
from rba.data.augment import change_camera, jitter_colour, random_window
from rba.data.frames import FrameSet, file_signature
from rba.data.images import resize
from rba.data.pool import Pool
from rba.files import digest

Sample = tuple[np.ndarray, np.ndarray]


def shuffled(position: int, count: int, *seed: int) -> int:
    """The item at `position` when `count` items are shuffled anew for each pass."""
    return int(np.random.default_rng([*seed, position // count]).permutation(count)[position % count])


@dataclass(frozen=True)
class Samples:
    """Sample n depends on the seed and n alone, which makes runs resumable, splittable and cacheable."""

    sets: Sequence[FrameSet]
    pool: Pool
    crop: tuple[int, int]
    scales: tuple[float, float] = (0.5, 2.0)
    paste_probability: float = 0.0
    single_instances: bool = False
    ground: Sequence[int] = ()
    scene_probability: float = 0.0
    camera_changes: bool = False
    seed: int = 0

    @cached_property
    def _frames(self) -> list[tuple[FrameSet, int]]:
        return [(frames, index) for frames in self.sets for index in range(len(frames))]

    def __getitem__(self, number: int) -> Sample:
        """An image of the crop's size, H×W×3, and its labels, H×W."""
        rng = np.random.default_rng([self.seed, 1, number])
        if self.pool.scenes and rng.random() < self.scene_probability:
            image, labels = self.pool.scenes[int(rng.integers(len(self.pool.scenes)))]()
        else:
            frames, index = self._frames[shuffled(number, len(self._frames), self.seed, 0)]
            image, labels = frames[index]
        image, labels = image.copy(), labels.copy()
        pasting = bool(self.pool.outliers) and rng.random() < self.paste_probability
        if pasting and not self.single_instances:
            paste_photo(image, labels, self.pool, rng)
        window = random_window(labels.shape, self.crop, self.scales, rng)
        image, labels = image[window], labels[window]
        if pasting and self.single_instances:  # Before scaling, so that objects blur as the frame does.
            paste_instances(image, labels, self.pool, self.ground, rng)
        image, labels = resize(image, self.crop), resize(labels, self.crop, nearest=True)
        image = jitter_colour(image, rng)
        if self.camera_changes:
            image = change_camera(image, rng)
        if rng.random() < 0.5:
            image, labels = image[:, ::-1], labels[:, ::-1]
        return image.copy(), labels.copy()

    @cached_property
    def fingerprint(self) -> str:
        """Changes when the stream does."""
        cutouts = [*self.pool.outliers, *self.pool.known]
        return digest(
            [frames.fingerprint() for frames in self.sets],
            [file_signature(source) for source in dict.fromkeys(cutout.source for cutout in cutouts)],
            [(cutout.label, cutout.category) for cutout in cutouts],
            len(self.pool.scenes),
            [self.crop, self.scales, self.paste_probability, self.single_instances, self.ground],
            [self.scene_probability, self.camera_changes, self.seed],
        )
