"""Bilinear resampling that can produce any band of rows on its own."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import torch
from torch import Tensor
from torch.nn.functional import interpolate


@dataclass(frozen=True)
class Resampler:
    """Maps of `source` size, stretched to `padded` (`align_corners=False`) and cropped to `size`."""

    source: tuple[int, int]
    size: tuple[int, int]
    padded: tuple[float, float]

    def _position(self, row: int) -> float:
        return min(max((row + 0.5) * self.source[0] / self.padded[0] - 0.5, 0.0), self.source[0] - 1.0)

    def bands(self, rows: slice, height: int) -> Iterator[slice]:
        """`rows` in bands of at most `height`. Thin bands lie between two source rows, where they are cheapest."""
        runs = [list(range(rows.start, rows.stop))]
        if (stretch := self.padded[0] / self.source[0]) >= 2 and height <= 4 * stretch:
            runs = [list(run) for _, run in groupby(runs[0], lambda row: int(self._position(row)))]
        for run in runs:
            yield from (slice(top, min(top + height, run[-1] + 1)) for top in run[::height])

    def _widen(self, pixels: Tensor) -> Tensor:
        # The nudge keeps the output's width from rounding down.
        stretch = (self.padded[1] + 1e-6) / self.source[1]
        wide = interpolate(pixels.contiguous().permute(0, 3, 1, 2), scale_factor=(1.0, stretch), mode="bilinear")
        return wide.permute(0, 2, 3, 1)[:, :, : self.size[1]]

    def __call__(self, maps: Tensor, rows: slice) -> Tensor:
        """B×C×h×w to the chosen rows of B×C×H×W. The result is a new tensor."""
        if self.source == self.padded:
            return maps[..., : self.size[0], : self.size[1]][..., rows, :].clone()
        positions = [self._position(row) for row in range(rows.start, rows.stop)]
        above = [int(position) for position in positions]
        weights = maps.new_tensor([position % 1 for position in positions])[:, None, None]
        pixels = maps.permute(0, 2, 3, 1)
        if above[0] == above[-1]:
            pair = self._widen(pixels[:, above[0] : above[0] + 2])
            band = torch.lerp(pair[:, :1], pair[:, -1:], weights)
        else:
            below = [min(row + 1, self.source[0] - 1) for row in above]
            band = self._widen(torch.lerp(pixels[:, above], pixels[:, below], weights))
        return band.permute(0, 3, 1, 2)
