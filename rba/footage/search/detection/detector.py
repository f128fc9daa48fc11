"""One pass of the model over a frame or a part of it, and the things that it shows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from PIL import Image

from rba.footage.search.detections import Detection, gap_to_edge, relative_box, unit
from rba.inference.maps import Maps
from rba.inference.objects import UnknownObject, find_objects, low_threshold_for
from rba.inference.regions import ground_ids, road_ids, share_underfoot
from rba.inference.runtime.batches import same_size_batches
from rba.inference.segmenter import AnomalySegmenter
from rba.media.borders import PictureArea

# Colours stand in where a model gives no features: this many levels of each, counted in cells of this side.
COLOUR_LEVELS, COLOUR_CELL = 4, 8
# Standing on any ground, or beside the road, counts this much of standing in it.
GROUND_WEIGHT = 0.3
# A wiper's length as a share of the frame's height, its length over its width, and where a bonnet may hide its foot.
BLADE_LENGTH, BLADE_SLENDERNESS, BLADE_FOOT = 0.3, 4, 0.8
AT_EDGE = 0.03


def _colour_features(image: np.ndarray) -> np.ndarray:
    bins = (image // (256 // COLOUR_LEVELS)) @ COLOUR_LEVELS ** np.arange(3)
    rows, columns = np.indices(bins.shape) // COLOUR_CELL
    shape = rows[-1, -1] + 1, columns[-1, -1] + 1, COLOUR_LEVELS**3
    counts = np.bincount(np.ravel_multi_index((rows, columns, bins), shape).ravel(), minlength=math.prod(shape))
    return counts.reshape(shape) / counts.reshape(shape).sum(-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Look:
    """H×W scores and classes, and h×w×C features on a coarser grid."""

    scores: np.ndarray
    labels: np.ndarray
    features: np.ndarray

    @cached_property
    def background(self) -> np.ndarray:
        """What all of a frame's features share, and so tells nothing apart."""
        return self.features.mean((0, 1), dtype=np.float32)

    def within(self, area: PictureArea) -> "Look":
        """Nothing is strange outside a round picture."""
        inside = area.inside((self.scores.shape[0], self.scores.shape[1]))
        return self if inside is None else replace(self, scores=np.where(inside, self.scores, np.median(self.scores)))

    def appearance(self, mask: np.ndarray, background: np.ndarray | None = None) -> np.ndarray:
        """Of what lies under an H×W mask. A crop is given the `background` of its frame."""
        grid = self.features.shape[1], self.features.shape[0]
        weights = np.asarray(Image.fromarray(mask.astype(np.float32)).resize(grid, Image.Resampling.BOX))
        return self.appearance_under(weights, background)

    def appearance_under(self, weights: np.ndarray, background: np.ndarray | None = None) -> np.ndarray:
        """The same for h×w weights on the features' grid."""
        mean = weights[weights > 0] @ self.features[weights > 0].astype(np.float32) / max(float(weights.sum()), 1e-12)
        return unit(mean - (self.background if background is None else background))

    def underfoot(self, found: UnknownObject, ids: Sequence[int]) -> float:
        """The share of these classes around an object's foot. Without any, the lower half stands in."""
        return share_underfoot(found, self.labels, ids) if ids else float(found.box[3] > len(self.labels) / 2)


def _is_blade(found: UnknownObject) -> bool:
    box = relative_box(found.box, found.image_size)
    if found.area < 3 or (gap_to_edge(box) > AT_EDGE and box[3] < BLADE_FOOT):
        return False
    # The sides of the rectangle that has the same spread.
    width, length = np.sqrt(12 * np.linalg.eigvalsh(np.cov(np.nonzero(found.mask_in_box))).clip(0))
    return bool(length >= BLADE_LENGTH * found.image_size[0] and length >= BLADE_SLENDERNESS * width)


class Detector:
    """A segmenter, with what a search must know of its classes."""

    def __init__(self, segmenter: AnomalySegmenter, threshold: float, screen_pixels: int) -> None:
        self.segmenter, self.threshold, self.screen_pixels = segmenter, threshold, screen_pixels
        self.ground, self.road = ground_ids(segmenter.class_names), road_ids(segmenter.class_names)
        self.score_range = segmenter.scorer.score_range(len(segmenter.class_names))
        self.highest = self.score_range[1]
        self.size_multiple = segmenter.bundle.preprocessing.size_multiple

    def screen_size(self, size: tuple[int, int]) -> tuple[int, int]:
        """(H, W) at which frames of this size are screened."""
        preprocessing = self.segmenter.bundle.preprocessing
        scale = min(preprocessing.scale_for(size), math.sqrt(self.screen_pixels / (size[0] * size[1])))
        if preprocessing.window:
            return max(1, round(size[0] * scale)), max(1, round(size[1] * scale))
        return preprocessing.input_sizes(size, scale)[0]

    def looks(self, images: Sequence[np.ndarray], scale: float | None) -> list[Look]:
        """Once at this scale, or with None in full, as `rba score` does. Images of one size share their passes."""
        segmenter, found = self.segmenter, dict[int, Look]()
        by_size = sorted(range(len(images)), key=lambda index: images[index].shape)
        for batch in same_size_batches(by_size, lambda index: images[index].shape[:2], segmenter.batch_size):
            maps = segmenter.batch_maps([images[index] for index in batch], [segmenter.scorer], scale)
            found |= {index: self._as_look(images[index], each) for index, each in zip(batch, maps, strict=True)}
        return [found[index] for index in range(len(images))]

    def objects(self, scores: np.ndarray, min_area: int | None = None, in_full: bool = False) -> list[UnknownObject]:
        """What the model calls strange. `in_full` is for a look without a scale."""
        low = low_threshold_for(self.threshold, self.segmenter.bundle.hysteresis, self.score_range)
        second_look = in_full and self.segmenter.second_look
        return find_objects(scores, self.threshold, min_area, second_look=second_look, low_threshold=low)

    def _as_look(self, image: np.ndarray, maps: Maps) -> Look:
        segmenter = self.segmenter
        # Where only some looks have features, none uses them, so that all stay comparable.
        has_one_view = not (segmenter.bundle.preprocessing.window or segmenter.flip or len(segmenter.scales) > 1)
        if maps.features is not None and has_one_view:
            features = maps.features.permute(1, 2, 0).float().cpu().contiguous().numpy()
        else:
            step = max(1, round(math.sqrt(image.shape[0] * image.shape[1] / self.screen_pixels)))
            features = _colour_features(image[::step, ::step])
        return Look(maps.scores[0].numpy(), maps.labels.numpy(), features)

    def _on_road(self, found: UnknownObject, look: Look) -> float:
        """What lies at the kerb has road before it too. Only what is in the road has it on both sides."""
        grounded = look.underfoot(found, self.ground)
        if not self.road:
            return grounded
        x0, y0, x1, y1 = found.box
        rows, reach = slice((y0 + y1) // 2, y1), max(3, (x1 - x0) // 2)
        sides = look.labels[rows, max(0, x0 - reach) : x0], look.labels[rows, x1 : x1 + reach]
        beside = min((float(np.isin(side, self.road).mean()) for side in sides if side.size), default=1.0)
        return GROUND_WEIGHT * grounded + (1 - GROUND_WEIGHT) * beside

    def detection(self, found: UnknownObject, look: Look, time: float) -> Detection:
        box, appearance = relative_box(found.box, found.image_size), look.appearance(found.mask)
        return Detection(time, box, found.score, appearance, self._on_road(found, look), _is_blade(found))
