"""An endless, numbered stream of training samples."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from rba.augmentation.anomaly_mix import paste_instances, paste_photo
from rba.augmentation.outliers.pool import Pool
from rba.augmentation.pasting.staged import OFF_ROAD, SCENE_SCALES, stage, window_on_ground
from rba.augmentation.transforms import change_camera, jitter_colour, random_window
from rba.data.frames import FrameSet, file_signature
from rba.data.marked_frames import Focus
from rba.data.ordinary import OrdinaryFrames
from rba.media.images import resize
from rba.utils.files import digest
from rba.utils.label_values import ORDINARY

Sample = tuple[np.ndarray, np.ndarray]


def shuffled(position: int, count: int, *seed: int) -> int:
    """The item at `position` when `count` items are shuffled anew for each pass."""
    return int(np.random.default_rng([*seed, position // count]).permutation(count)[position % count])


def lower_half(size: tuple[int, ...]) -> np.ndarray:
    """Stands in for the ground where no class names it."""
    return np.broadcast_to(np.arange(size[0])[:, None] >= size[0] // 2, size)


@dataclass(frozen=True)
class Unlabelled:
    """Ordinary frames, and what a model must say about them in place of labels.

    Attributes:
        probability: Their share of the samples that are not scenes, beside labelled frames.
        scales: For a frame's (H, W), the least and greatest scale at which the model will see it.
        ground: For a frame's index and image, the H×W class ids where things can stand, and void elsewhere.
        origin: Changes when `scales` or `ground` does.
    """

    frames: OrdinaryFrames
    probability: float
    scales: Callable[[tuple[int, int]], tuple[float, float]]
    ground: Callable[[int, np.ndarray], np.ndarray] | None
    origin: str


class _Source(NamedTuple):
    image: np.ndarray
    labels: np.ndarray
    scales: tuple[float, float]
    ground: Callable[[], np.ndarray] | None = None
    is_scene: bool = False
    focus: Focus | None = None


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
    staged: bool = False
    unlabelled: Unlabelled | None = None
    road: Sequence[int] = ()

    @cached_property
    def _frames(self) -> list[tuple[FrameSet, int]]:
        return [(frames, index) for frames in self.sets for index in range(len(frames))]

    def _source(self, number: int, rng: np.random.Generator) -> _Source:
        if self.pool.scenes and rng.random() < self.scene_probability:
            scene = self.pool.scenes[int(rng.integers(len(self.pool.scenes)))]()
            return _Source(*scene, SCENE_SCALES if self.staged else self.scales, is_scene=True)
        unlabelled = self.unlabelled
        if unlabelled is not None and (not self._frames or rng.random() < unlabelled.probability):
            index = shuffled(number, len(unlabelled.frames), self.seed, 4)
            image = unlabelled.frames[index]
            size = image.shape[0], image.shape[1]
            ground = None if unlabelled.ground is None else partial(unlabelled.ground, index, image)
            focus = unlabelled.frames.focus(index)
            labels = focus.labels(size) if focus else np.full(size, ORDINARY, np.uint8)
            return _Source(image, labels, unlabelled.scales(size), ground, focus=focus)
        frames, index = self._frames[shuffled(number, len(self._frames), self.seed, 0)]
        return _Source(*frames[index], self.scales)

    def _ground(self, source: _Source, rng: np.random.Generator) -> np.ndarray:
        if not self.ground and (self.staged or source.ground is not None):
            return lower_half(source.labels.shape)
        ids = self.road if self.staged and self.road and rng.random() >= OFF_ROAD else self.ground
        return np.isin(source.labels if source.ground is None else source.ground(), ids)

    def __getitem__(self, number: int) -> Sample:
        """An image of the crop's size, H×W×3, and its labels, H×W."""
        rng = np.random.default_rng([self.seed, 1, number])
        source = self._source(number, rng)
        image, labels = source.image.copy(), source.labels.copy()
        pasting = bool(self.pool.outliers) and rng.random() < self.paste_probability
        if pasting and not self.single_instances:
            paste_photo(image, labels, self.pool, rng)
        ground = self._ground(source, rng) if pasting and self.single_instances else None
        if self.staged and ground is not None and not source.is_scene:
            window = window_on_ground(ground, self.crop, source.scales, rng)
        else:
            window = random_window(labels.shape, self.crop, source.scales, rng)
        if source.focus is not None:
            window = source.focus.window(window, labels.shape, rng)
            source.focus.repeat(image, labels, window, rng)
        image, labels = image[window], labels[window]
        # Single objects are pasted before scaling, so that they blur as the frame does.
        if ground is not None and not self.staged:
            paste_instances(image, labels, self.pool, ground[window], rng)
        elif ground is not None and not source.is_scene:
            stage(image, labels, ground[window], self.pool, rng)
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
        # Added only where they are used, so that runs without them keep their fingerprint and resume.
        added: list[object] = ["staged", self.road] * self.staged
        if self.unlabelled is not None:
            added += [self.unlabelled.frames.fingerprint, self.unlabelled.probability, self.unlabelled.origin]
        return digest(
            [frames.fingerprint() for frames in self.sets],
            [file_signature(source) for source in dict.fromkeys(cutout.source for cutout in cutouts)],
            [(cutout.label, cutout.category) for cutout in cutouts],
            len(self.pool.scenes),
            [self.crop, self.scales, self.paste_probability, self.single_instances, self.ground],
            [self.scene_probability, self.camera_changes, self.seed],
            *added,
        )
