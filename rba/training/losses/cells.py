"""Labels on a model's own grid, with weights that let small objects count."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, max_pool2d

from rba.utils.transfers import upload

# A speck must not outweigh the rest of its sample.
GREATEST_WEIGHT = 20.0
RIM_CELLS = 2


@dataclass(frozen=True)
class Cells:
    """B×h×w each.

    Attributes:
        inlier: The share of a cell's pixels that are inliers.
        outlier: The same for outliers.
        weight: On and around each outlier, one over the root of its share of the sample; elsewhere 0. An object
            then counts by its width, not its area, and its rim counts as much, which keeps its outline sharp.
    """

    inlier: Tensor
    outlier: Tensor
    weight: Tensor

    @classmethod
    def of(cls, inlier: Tensor, outlier: Tensor, size: tuple[int, int], device: torch.device) -> "Cells":
        """From two B×H×W masks on the host. MPS could not pool between sizes that do not divide."""
        shares = interpolate(torch.stack([inlier, outlier]).float(), size, mode="area")
        weights = upload(torch.stack([_object_weights(sample) for sample in shares[1].numpy()]), device)
        rims = max_pool2d(weights, 2 * RIM_CELLS + 1, 1, RIM_CELLS)
        inliers, outliers = upload(shares, device)
        return cls(inliers, outliers, torch.where(weights > 0, weights, rims))


def _object_weights(shares: np.ndarray) -> Tensor:
    from scipy import ndimage  # `rba_loss` imports this module, and needs torch alone.

    numbers, _ = ndimage.label(shares > 0, np.ones((3, 3)))
    areas = np.bincount(numbers.ravel(), shares.ravel()) / shares.size
    weights = areas.clip(GREATEST_WEIGHT**-2) ** -0.5
    weights[0] = 0
    return torch.from_numpy(weights[numbers].astype(np.float32))
