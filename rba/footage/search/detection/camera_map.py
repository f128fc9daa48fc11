"""What each place of the picture usually shows while the scenery passes.

Whatever is part of the scene moves on as the car does. So a place is compared with itself in views that lie some
seconds away, its witnesses, in three ways: by its score, by the backbone's features, and by its texture. The last
two also know a reflection in the views in which the model does not flag it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image
from scipy import ndimage

from rba.footage.search.detection.scenery import distinct_views, texture
from rba.footage.search.detection.screening import Sample, Thumbnails
from rba.inference.objects import UnknownObject
from rba.media.images import resize, size_within

# So many views before and after a sample are no witnesses for it, so that a thing does not hide itself.
# A short clip makes do with the second figure.
OWN_VIEWS = (2, 1)
LEAST_WITNESSES = 3
# The maps' longer side. In their pixels: how far an outline wavers, and the scales of the texture that counts.
GRID_SIDE = 320
WAVER, FINEST, COARSEST = 2, 0.6, 2.5
# In grey levels. Fainter texture is noise.
CONTRAST_FLOOR = 1.0


def _on_grid(values: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    picture = Image.fromarray(values.astype(np.float32))
    return np.asarray(picture.resize((size[1], size[0]), Image.Resampling.BOX))


def _fine_texture(image: np.ndarray, grid: tuple[int, int]) -> np.ndarray:
    """At one contrast everywhere, so that a faint layer weighs as much as the scenery behind it."""
    grey = _on_grid(np.asarray(Image.fromarray(image).convert("L")), grid)
    detail = ndimage.gaussian_filter(grey, FINEST) - ndimage.gaussian_filter(grey, COARSEST)
    return detail / (np.sqrt(ndimage.gaussian_filter(detail * detail, WAVER)) + CONTRAST_FLOOR)


def _cosines(vectors: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return vectors @ vector / np.maximum(np.linalg.norm(vectors, axis=-1) * np.linalg.norm(vector), 1e-12)


@dataclass(frozen=True)
class Precedent:
    """What the witnesses show at the place of a candidate.

    Attributes:
        score: The place's usual score.
        likeness: For each witness, the cosine between its features and the candidate's.
        match: For each, the correlation between its texture and the candidate's.
        mean_match: The same for their mean texture, in which the scenery cancels and a fixed layer remains.
    """

    score: float
    likeness: np.ndarray
    match: np.ndarray
    mean_match: float


class CameraMap:
    """Of one chunk.

    Attributes:
        views: The numbers of the samples that show different scenery. A wait counts once.
        textures: Their coarse textures.
    """

    def __init__(self, samples: Sequence[Sample], thumbnails: Thumbnails) -> None:
        self._samples, self._numbers = samples, {sample: number for number, sample in enumerate(samples)}
        textures = [texture(thumbnails[sample.time]) for sample in samples]
        self.views = distinct_views([sample.time for sample in samples], textures)
        self.textures = [textures[number] for number in self.views]
        self._grid = grid = size_within(samples[0].size, GRID_SIDE)
        self._fine = np.stack([_fine_texture(thumbnails[sample.time], grid) for sample in samples])
        self._scores = np.stack([ndimage.maximum_filter(_on_grid(x.look.scores, grid), 2 * WAVER + 1) for x in samples])

    def _distant(self, sample: Sample) -> list[int]:
        own = int(np.searchsorted(self.views, self._numbers[sample], "right")) - 1
        far, nearer = ([x for view, x in enumerate(self.views) if abs(view - own) > n] for n in OWN_VIEWS)
        return far if len(far) >= LEAST_WITNESSES else nearer

    def knows(self, sample: Sample) -> bool:
        """Whether enough scenery passes, before or after it."""
        return len(self._distant(sample)) >= LEAST_WITNESSES

    def witnesses(self, sample: Sample) -> list[int]:
        """Where little scenery passes, the other views stand in, and where none does, the other samples."""
        if self.knows(sample):
            return self._distant(sample)
        numbers = self.views if len(self.views) > 1 else range(len(self._samples))
        own = numbers[int(np.searchsorted(numbers, self._numbers[sample], "right")) - 1]
        return [number for number in numbers if number != own]

    def usual_scores(self, sample: Sample) -> np.ndarray:
        """For each pixel of its look, the upper quartile over the witnesses, or where they are few, the lower."""
        scores = np.moveaxis(self._scores[self.witnesses(sample)], 0, -1).copy()
        usual = np.sort(scores)[..., (scores.shape[-1] - 1) * (3 if self.knows(sample) else 1) // 4]
        return resize(usual, (sample.look.scores.shape[0], sample.look.scores.shape[1]))

    def precedent(self, sample: Sample, found: UnknownObject, usual_scores: np.ndarray) -> Precedent:
        witnesses, mask = self.witnesses(sample), found.mask
        looks = [self._samples[number].look for number in (self._numbers[sample], *witnesses)]
        weights = {grid: _on_grid(mask, grid) for grid in {look.features.shape for look in looks}}
        own, *others = (look.appearance_under(weights[look.features.shape]) for look in looks)
        under = ndimage.binary_dilation(_on_grid(mask, self._grid) > 0)
        shown, textures = self._fine[self._numbers[sample]][under], self._fine[:, under][witnesses]
        usual, mean_match = np.median(usual_scores[mask]), _cosines(textures.mean(0), shown)
        return Precedent(float(usual), np.array(others) @ own, _cosines(textures, shown), float(mean_match))
