"""Label values, and reading them from mask files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from rba.arrays import to_numpy
from rba.data.images import open_image
from rba.errors import RbaError
from rba.metrics.inputs import ANOMALY, INLIER, VOID

__all__ = ["ANOMALY", "INLIER", "ORDINARY", "OUTLIER", "VOID", "read_mask", "translate", "values_in"]

# Training masks hold class ids, VOID and these two.
ORDINARY = 253  # Not an outlier, but of no particular class.
OUTLIER = 254


def read_mask(source: Any, name: str) -> np.ndarray:
    """H×W integer label values from a file, a PIL image or an array."""
    if isinstance(source, str | Path):
        source = open_image(source)
    if isinstance(source, Image.Image) and source.format == "JPEG":
        raise RbaError(f"The mask of {name} is a JPEG, which alters label values. Save masks as PNG.")
    values = to_numpy(source)
    if values.ndim == 3 and values.shape[2] <= 4:
        colour = values[..., :3] if values.shape[2] >= 3 else values[..., :1]
        if (colour != colour[..., :1]).any():
            raise RbaError(f"The mask of {name} is in colour. Use masks that hold one label value a pixel.")
        values = colour[..., 0]
    if values.ndim != 2 or (values.dtype.kind == "f" and (values != values.round()).any()):
        raise RbaError(f"The mask of {name} must be H×W integers, not {values.dtype} {values.shape}.")
    return values if values.dtype == np.uint8 else values.astype(np.int32)


def values_in(mask: np.ndarray) -> set[int]:
    found = np.flatnonzero(np.bincount(mask.ravel())) if mask.dtype == np.uint8 else np.unique(mask)
    return set(found.tolist())


def translate(mask: np.ndarray, meanings: Mapping[int, int], name: str, cure: str) -> np.ndarray:
    """Replace each stored value by its meaning; a value without one is an error."""
    present = values_in(mask)
    if unknown := sorted(present - meanings.keys()):
        raise RbaError(f"The mask of {name} holds the unexpected values {unknown[:8]}. {cure}")
    lowest = min(0, *present)
    table = np.full(max(present) - lowest + 1, VOID, np.uint8)
    for value in present:
        table[value - lowest] = meanings[value]
    return table[mask - lowest if lowest else mask]
