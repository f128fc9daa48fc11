"""Labels, and the counts that turn sums over them into means over a whole step."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from rba.errors import RbaError
from rba.training.losses.cells import Cells
from rba.utils.label_values import ORDINARY, OUTLIER


def as_label_batch(masks: object, mask_logits: Tensor, name: str) -> Tensor:
    """A user's masks as B×H×W on the device of the logits that they belong to."""
    if not isinstance(masks, Tensor):
        cure = "torch.stack" if isinstance(masks, list | tuple) else "torch.from_numpy"
        raise RbaError(f"{name} must be one tensor B×H×W, not a {type(masks).__name__}. Use {cure}.")
    batch = masks[:, 0] if masks.ndim == 4 and masks.shape[1] == 1 else masks
    if batch.ndim != 3 or len(batch) != len(mask_logits):
        raise RbaError(f"{name} must be B×H×W for these {len(mask_logits)} images, not {tuple(masks.shape)}.")
    return batch.to(mask_logits.device, torch.uint8 if batch.dtype == torch.bool else batch.dtype)


class Counts(NamedTuple):
    """Totals over all samples of a step, whichever process or pass holds them."""

    samples: float
    masks: float
    class_pixels: float
    inlier_pixels: float
    outlier_pixels: float
    pixels: float

    @classmethod
    def of(cls, labels: Tensor) -> "Counts":
        histograms = torch.stack([sample.flatten().bincount(minlength=256) for sample in labels])
        classes = histograms[:, :ORDINARY]
        totals = (classes > 0, classes, histograms[:, :OUTLIER], histograms[:, OUTLIER], histograms)
        return cls(len(labels), *(float(total.sum()) for total in totals))


class SampleLabels:
    """One sample's H×W labels. What is derived from them is kept, since every decoder layer needs the same."""

    def __init__(self, labels: Tensor) -> None:
        self.labels, self.histogram = labels, labels.flatten().bincount(minlength=256)
        self._masks: dict[tuple[int, ...], Tensor] = {}

    def masks(self, classes: Tensor) -> Tensor:
        """N×H×W zeros and ones."""
        key = tuple(classes.tolist())
        if key not in self._masks:  # Kept as bytes, since every sample's stay for the whole pass.
            self._masks[key] = (self.labels == classes.to(self.labels.dtype)[:, None, None]).byte()
        return self._masks[key].float()


@dataclass(frozen=True)
class Targets:
    """The labels of one pass, B×H×W: class ids, 253 for an inlier of no class, 254 outlier, 255 void.

    The `mean_over_*` methods take B×H×W values. They return this pass's share of the mean over
    the whole step, and 0 without such pixels, so a loss is the same however a step is split.
    """

    labels: Tensor
    counts: Counts
    _cells: dict[tuple[int, int], Cells] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def whole(cls, labels: Tensor) -> "Targets":
        """For a step that consists of these labels alone."""
        return cls(labels, Counts.of(labels))

    @cached_property
    def samples(self) -> list[SampleLabels]:
        return [SampleLabels(labels) for labels in self.labels]

    @cached_property
    def with_outliers(self) -> tuple[Tensor, "Targets"]:
        """The samples that hold an outlier: their rows in the pass, and their labels."""
        rows = self.outlier.flatten(1).any(1).nonzero()[:, 0]
        return rows, Targets(self.labels[rows], self.counts)

    @property
    def outlier(self) -> Tensor:
        return self.labels == OUTLIER

    @property
    def inlier(self) -> Tensor:
        return self.labels < OUTLIER

    @property
    def has_class(self) -> Tensor:
        return self.labels < ORDINARY

    def upsample(self, maps: Tensor) -> Tensor:
        """B×h×w or B×C×h×w to the labels' size, with corners aligned as in the authors' losses."""
        if maps.ndim == 3:
            return self.upsample(maps[:, None])[:, 0]
        return interpolate(maps, self.labels.shape[-2:], mode="bilinear", align_corners=True)

    def cells(self, like: Tensor) -> Cells:
        """The labels on the grid of the maps `like`, with weights that let small objects count."""
        size = like.shape[-2], like.shape[-1]
        if size not in self._cells:
            self._cells[size] = Cells.of(self.inlier, self.outlier, size)
        return self._cells[size]

    def of_own_class(self, maps: Tensor) -> Tensor:
        """From B×K×H×W, each pixel's value for its class; meaningless where it has none."""
        return maps.gather(1, (self.labels * self.has_class).long()[:, None])[:, 0]

    def mean_over_outliers(self, values: Tensor) -> Tensor:
        return _share(values, self.outlier, self.counts.outlier_pixels)

    def mean_over_inliers(self, values: Tensor) -> Tensor:
        return _share(values, self.inlier, self.counts.inlier_pixels)

    def mean_over_classes(self, values: Tensor) -> Tensor:
        return _share(values, self.has_class, self.counts.class_pixels)

    def mean_over_labelled(self, values: Tensor) -> Tensor:
        return _share(values, self.labels <= OUTLIER, self.counts.inlier_pixels + self.counts.outlier_pixels)

    def mean_over_all(self, values: Tensor) -> Tensor:
        return values.sum() / self.counts.pixels

    def mean_over_cells(self, values: Tensor) -> Tensor:
        """As `mean_over_all`, for B×h×w values on any grid."""
        return values.mean((1, 2)).sum() / self.counts.samples


def _share(values: Tensor, chosen: Tensor, total: float) -> Tensor:
    return torch.where(chosen, values, 0).sum() / max(total, 1)
