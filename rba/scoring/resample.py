"""Bilinear resampling that can produce any band of rows on its own."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import interpolate


@dataclass(frozen=True)
class Resampler:
    """Maps of `source` size, stretched to `padded` (`align_corners=False`) and cropped to `size`."""

    source: tuple[int, int]
    size: tuple[int, int]
    padded: tuple[float, float]

    @cached_property
    def _row_positions(self) -> Tensor:
        centres = torch.arange(self.size[0], dtype=torch.float64) + 0.5
        return (centres * (self.source[0] / self.padded[0]) - 0.5).clamp(0, self.source[0] - 1)

    def __call__(self, maps: Tensor, rows: slice) -> Tensor:
        """B×C×h×w to the chosen rows of B×C×H×W, channels last in memory."""
        if self.source == self.padded:
            return maps[..., : self.size[0], : self.size[1]][..., rows, :]
        positions = self._row_positions[rows]
        above = positions.long()
        below = (above + 1).clamp(max=self.source[0] - 1)
        weights = (positions - above).to(maps.dtype).to(maps.device)[:, None, None]
        # Rows go first, while they are still narrow.
        pixels = maps.permute(0, 2, 3, 1)
        band = torch.lerp(pixels[:, above], pixels[:, below], weights).contiguous().permute(0, 3, 1, 2)
        # The nudge keeps the output's width from rounding down.
        stretch = (self.padded[1] + 1e-6) / self.source[1]
        return interpolate(band, scale_factor=(1.0, stretch), mode="bilinear")[..., : self.size[1]]
