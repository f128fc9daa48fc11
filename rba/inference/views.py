"""The crops, scales and flips under which a model sees an image."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import Tensor

from rba.inference.resizing import resizer
from rba.media.images import resize
from rba.models.networks.preprocessing import Preprocessing

WINDOW_OVERLAP = 0.25

# An H×W×3 `uint8` image: an array for the CPU, or a tensor on another device.
Pixels = np.ndarray | Tensor


@dataclass(frozen=True)
class View:
    """A part of the image, resized to `content` and padded to `padded`."""

    rows: slice
    columns: slice
    content: tuple[int, int]
    padded: tuple[int, int]
    flipped: bool

    @property
    def size(self) -> tuple[int, int]:
        return self.rows.stop - self.rows.start, self.columns.stop - self.columns.start

    @property
    def padded_size(self) -> tuple[float, float]:
        """The padded input, in the image's own pixels."""
        return self.size[0] * self.padded[0] / self.content[0], self.size[1] * self.padded[1] / self.content[1]

    def pixels(self, image: Pixels) -> Tensor:
        """1×h×w×3 integers, where the image is."""
        if isinstance(image, Tensor):
            resized = resizer(self.size, self.content, image.device)(image[self.rows, self.columns])
            return (resized.flip(1) if self.flipped else resized)[None]
        part = resize(image[self.rows, self.columns], self.content)
        return torch.from_numpy((part[:, ::-1] if self.flipped else part).copy())[None]

    def weights(self, device: torch.device) -> Tensor:
        """Highest in the middle, so that overlapping windows fade into each other."""
        rising = [torch.arange(1.0, side + 1, device=device) for side in self.size]
        rows, columns = (torch.minimum(ramp, ramp.flip(0)) / len(ramp) for ramp in rising)
        return rows[:, None] * columns


def windows(length: int, window: float, count: int | None = None) -> list[slice]:
    """Evenly spaced spans that cover `length`; by default as many as overlap by a quarter."""
    size = min(length, max(1, round(window)))
    count = count or 1 + math.ceil((length - size) / max(1, size * (1 - WINDOW_OVERLAP)))
    return [slice(start, start + size) for start in np.linspace(0, length - size, count).round().astype(int).tolist()]


def plan_views(
    size: tuple[int, int], preprocessing: Preprocessing, scales: Sequence[float] = (1.0,), flip: bool = False
) -> list[View]:
    views = []
    for factor in scales:
        scale = factor * preprocessing.scale_for(size)
        window = [side / scale for side in preprocessing.window] if preprocessing.window else size
        for rows, columns in product(*map(windows, size, window)):
            sizes = preprocessing.input_sizes((rows.stop - rows.start, columns.stop - columns.start), scale)
            views += [View(rows, columns, *sizes, flipped) for flipped in (False, True)[: 1 + flip]]
    return views
