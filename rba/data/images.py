"""Any picture that a user may hold, as H×W×3 `uint8` RGB."""

import io
import os
import struct
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError

from rba.arrays import to_numpy
from rba.data.download import fetch_bytes, is_url
from rba.errors import MissingFileError, RbaError, first_line, import_extra

MAX_IMAGE_PIXELS = 128_000_000
PIXELS_AT_ONCE = 1 << 20
HEIC_BRANDS = (b"heic", b"heix", b"hevc", b"heim", b"heis", b"mif1", b"msf1")
# Pillow would also hand EPS files to Ghostscript, which runs them as programs.
FORMATS = ("JPEG", "PNG", "WEBP", "BMP", "TIFF", "AVIF", "GIF", "PPM", "JPEG2000", "HEIF")


def load_image(source: Any) -> np.ndarray:
    """A path, URL, PIL image, array or tensor as upright H×W×3 `uint8` RGB."""
    if isinstance(source, str | os.PathLike):
        source = open_image(source)
    if isinstance(source, Image.Image):
        _check_size(source.width, source.height, "The image")
        return _from_pil(source)
    if not hasattr(source, "shape"):
        raise RbaError(f"An image is a path, URL, PIL image, array or tensor, not a {type(source).__name__}.")
    return _from_array(to_numpy(source))


def open_image(source: str | os.PathLike[str]) -> Image.Image:
    """Decode a file or URL, whatever its extension says."""
    if is_url(source):
        return _decode(io.BytesIO(fetch_bytes(str(source))), str(source))
    path = Path(source)
    if not path.is_file():
        problem = f"{path} is a folder" if path.is_dir() else f"There is no file {path}"
        raise MissingFileError(f"{problem}. Give the path of an image file.")
    try:
        with path.open("rb") as stream:
            return _decode(stream, str(path))
    except OSError as error:
        raise RbaError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from error


def _decode(stream: Any, name: str) -> Image.Image:
    header = stream.read(32)
    if header[4:8] == b"ftyp" and header[8:12] in HEIC_BRANDS and b"avif" not in header:
        import_extra("pillow_heif", "heic", f"Reading {name}").register_heif_opener()
    stream.seek(0)
    Image.init()
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            image = Image.open(stream, formats=[known for known in FORMATS if known in Image.OPEN])
            _check_size(image.width, image.height, name)
            image.load()
    except RbaError:
        raise
    except Image.DecompressionBombError as error:
        raise _too_large(name) from error
    except UnidentifiedImageError as error:
        raise RbaError(f"{name} is not an image. Use JPEG, PNG, WebP, BMP, TIFF, AVIF or HEIC.") from error
    except (OSError, ValueError, SyntaxError, EOFError, RuntimeError, struct.error) as error:
        raise RbaError(f"{name} is damaged ({first_line(error)}). Copy or export it again.") from error
    return image


def _too_large(name: str) -> RbaError:
    return RbaError(f"{name} has more than {MAX_IMAGE_PIXELS // 10**6} megapixels. Scale it down or tile it.")


def _check_size(width: int, height: int, name: str) -> None:
    if width * height > MAX_IMAGE_PIXELS:
        raise _too_large(name)
    if width * height == 0:
        raise RbaError(f"{name} is empty: {width}×{height} pixels.")


def _from_pil(image: Image.Image) -> np.ndarray:
    if image.getexif().get(0x0112, 1) != 1:
        image = ImageOps.exif_transpose(image)
    if image.mode.startswith("I") or image.mode == "F":  # Pillow's own conversion clips these at 255.
        values = np.asarray(image)
        wide = image.mode.startswith("I;16") or (image.mode == "I" and values.max() > 255)
        return _from_array((values.clip(0, 65535).astype(np.uint16) if wide else values)[..., None], "HWC")
    if image.mode == "P":
        image = image.convert("RGBA")
    pixels = np.empty((image.height, image.width, 3), np.uint8)
    step = max(1, PIXELS_AT_ONCE // image.width)  # Converting the whole image would hold two more copies.
    for top in range(0, image.height, step):
        band = image.crop((0, top, image.width, min(top + step, image.height)))
        pixels[top : top + step] = np.asarray(band.convert("RGB"))
    return pixels


def _layout(shape: tuple[int, ...]) -> str:
    if len(shape) == 3:
        # Three channels is the likelier reading, as in a 1×W×3 strip or a 3×H×1 one.
        for counts in ((3,), (1, 4)):
            first, last = shape[0] in counts, shape[2] in counts
            if first and last:
                raise RbaError(f"An array of shape {shape} could be HWC or CHW. Pass a PIL image instead.")
            if first or last:
                return "CHW" if first else "HWC"
    raise RbaError(f"An image array is H×W, H×W×C or C×H×W, not {shape}. Pass a batch as a list.")


def _from_array(values: np.ndarray, layout: str | None = None) -> np.ndarray:
    if values.ndim == 2:
        values, layout = values[..., None], "HWC"
    if (layout or _layout(values.shape)) == "CHW":
        values = values.transpose(1, 2, 0)
    _check_size(values.shape[1], values.shape[0], "The image")
    values = _to_uint8(values[..., :3])
    return np.ascontiguousarray(values.repeat(3, axis=2) if values.shape[2] == 1 else values)


def _to_uint8(values: np.ndarray) -> np.ndarray:
    if values.dtype == np.uint8:
        return values
    if values.dtype.kind == "u" and values.dtype.itemsize == 2:
        return (values >> 8).astype(np.uint8)
    low, high = float(values.min()), float(values.max())
    if not np.isfinite([low, high]).all():
        raise RbaError("The image holds NaN or infinite values. Pass finite pixels.")
    slack = 1e-3  # Resizing overshoots a little.
    if low >= -slack and high <= 1 + slack and values.dtype.kind in "fb":
        return np.rint(values.clip(0, 1).astype(np.float32) * 255).astype(np.uint8)
    # Normalised pixels stay below about 3, so fractions that small are not on the 0 to 255 scale.
    if low >= -slack and high <= 255 + slack and (high > 4 or values.dtype.kind != "f"):
        return np.rint(values).astype(np.uint8)
    raise RbaError(
        f"The image's values run from {low:.3g} to {high:.3g}, as if already normalised. "
        "Pass raw pixels, from 0 to 255 or from 0 to 1."
    )


def resize(image: np.ndarray, size: tuple[int, int], *, nearest: bool = False) -> np.ndarray:
    """To (height, width), with antialiasing unless `nearest`."""
    if image.shape[:2] == size:
        return image
    method = Image.Resampling.NEAREST if nearest else Image.Resampling.BILINEAR
    return np.asarray(Image.fromarray(image).resize((size[1], size[0]), method))


def size_within(size: tuple[int, ...], side: int) -> tuple[int, int]:
    """`size`, scaled down if need be so that neither side exceeds `side`."""
    scale = min(1, side / max(size))
    return max(1, round(size[0] * scale)), max(1, round(size[1] * scale))
