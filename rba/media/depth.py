"""Pixels of any depth and range as 8 bits."""

import logging
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageFile

from rba.errors import RbaError

SENSOR_BITS = (8, 10, 12)
WIDE_COLOUR = re.compile(r"(RGB[AX]?);16([BLN])")

logger = logging.getLogger(__name__)
_warned: set[tuple[Path, int]] = set()  # One warning stands for a camera's whole folder.


def _raw_mode(arguments: object) -> str:
    return str(arguments[0] if isinstance(arguments, tuple) and arguments else arguments)


def is_wide_colour(image: ImageFile.ImageFile) -> bool:
    """Whether a file that is not yet decoded has 16 bits for each of its colours."""
    return bool(image.tile) and all(WIDE_COLOUR.fullmatch(_raw_mode(tile[3])) for tile in image.tile)


def keep_low_bytes(image: ImageFile.ImageFile) -> Image.Image:
    """Declaring the opposite byte order makes Pillow keep the bytes that it otherwise drops."""
    for index, tile in enumerate(image.tile):
        mode = _raw_mode(tile[3])
        is_big = mode.endswith("B") or (mode.endswith("N") and sys.byteorder == "big")
        swapped = mode[:-1] + ("L" if is_big else "B")
        parts = (*tile[:3], (swapped, *tile[3][1:]) if isinstance(tile[3], tuple) else swapped)
        rebuild: Callable[..., Any] = getattr(tile, "_make", tuple)  # Older versions of Pillow have plain tuples.
        image.tile[index] = rebuild(parts)
    return image


def to_uint8(values: np.ndarray, name: str, declared_bits: int | None = None) -> np.ndarray:
    if values.dtype == np.uint8:
        return values
    if values.dtype.kind == "u" and values.dtype.itemsize == 2:
        return (values >> ((declared_bits or _bits_in_use(int(values.max()), name)) - 8)).astype(np.uint8)
    low, high = float(values.min()), float(values.max())
    if not np.isfinite([low, high]).all():
        raise RbaError(f"{name} holds NaN or infinite values. Pass finite pixels.")
    slack = 1e-3  # Resizing overshoots a little.
    if low >= -slack and high <= 1 + slack and values.dtype.kind in "fb":
        return np.rint(values.clip(0, 1).astype(np.float32) * 255).astype(np.uint8)
    # Normalised pixels stay below about 3, so fractions that small are not on the 0 to 255 scale.
    if low >= -slack and high <= 255 + slack and (high > 4 or values.dtype.kind != "f"):
        return np.rint(values).astype(np.uint8)
    cause = "a range that is not read" if high > 255 else "as if already normalised"
    raise RbaError(
        f"{name} holds values from {low:.5g} to {high:.5g}, {cause}. "
        "Pass pixels from 0 to 255 or from 0 to 1, or 16-bit integers."
    )


def _bits_in_use(highest: int, name: str) -> int:
    """Cameras put their 10 or 12 bits into 16 unscaled, which would be nearly black."""
    if not 0 < highest < 1 << 14:
        return 16
    bits = next((bits for bits in SENSOR_BITS if highest < 1 << bits), 14)
    if (kind := (Path(name).absolute().parent, bits)) not in _warned:
        _warned.add(kind)
        # A night scene in true 16 bits can stay below 14.
        outcome = "it is read as dark" if bits == 14 else f"it is read as a {bits}-bit image"
        logger.warning(
            "%s uses only the low %d of its 16 bits, so %s, as are others like it. "
            "Scale the values to the full range to set the brightness yourself.",
            name,
            bits,
            outcome,
        )
    return 16 if bits == 14 else bits
