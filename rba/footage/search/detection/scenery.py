"""Whether the scenery passes. Only then does a thing that stays in place give itself away as the camera's own."""

from collections.abc import Sequence
from itertools import product

import numpy as np
from PIL import Image
from scipy import ndimage

from rba.footage.search.detections import Box, pixel_box

# Frames are compared in grey, in this many rows and columns of tiles of this side.
TILES, TILE_SIDE = (9, 16), 10
# In pixels of that picture: a camera that only shakes moves no further, nor one that turns between two frames.
SHAKE, TURN = 2, 12
# In grey levels. A plainer tile looks the same wherever the camera is.
LEAST_TEXTURE = 2.0
# Correlations: of a tile with itself, and of a whole frame with the next.
SAME_ABOVE, SAME_SCENE = 0.7, 0.45
# The share of textured tiles that must change: of all, and in each half. Passing traffic changes fewer.
CHANGED_OVERALL, CHANGED_IN_HALF = 0.3, 0.2
# In seconds.
LEAST_APART = 0.7
REMEMBERED = 4


def texture(image: np.ndarray) -> np.ndarray:
    size = TILES[1] * TILE_SIDE, TILES[0] * TILE_SIDE
    grey = np.asarray(Image.fromarray(image).convert("L").resize(size, Image.Resampling.BOX), np.float32)
    return ndimage.gaussian_filter(grey, 0.7) - ndimage.gaussian_filter(grey, 3)


def _tile_means(values: np.ndarray) -> np.ndarray:
    return values.reshape(TILES[0], TILE_SIDE, TILES[1], TILE_SIDE).mean((1, 3))


def changes(a: np.ndarray, b: np.ndarray) -> np.ma.MaskedArray:
    """For each tile, whether two textures differ by more than light and shake. Plain tiles are masked."""
    (height, width), padded = a.shape, np.pad(b, SHAKE, "edge")
    shifted = (padded[y : y + height, x : x + width] for y, x in product(range(2 * SHAKE + 1), repeat=2))
    b = max(shifted, key=lambda moved: float((a * moved).sum()))
    powers = _tile_means(a * a), _tile_means(b * b)
    changed = _tile_means(a * b) < SAME_ABOVE * np.sqrt(powers[0] * powers[1])
    return np.ma.masked_array(changed, np.maximum(*powers) < LEAST_TEXTURE**2)


def is_same_scene(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two textures may be of frames that follow each other."""
    a, b = (ndimage.gaussian_filter(each, SHAKE) for each in (a, b))
    a, b = np.pad(a, TURN), np.pad(b, TURN)
    products = np.fft.irfft2(np.fft.rfft2(a) * np.fft.rfft2(b).conj(), a.shape)  # One for each shift.
    products = np.roll(products, (TURN, TURN), (0, 1))[: 2 * TURN + 1, : 2 * TURN + 1]
    return float(products.max()) > SAME_SCENE * float(np.linalg.norm(a) * np.linalg.norm(b))


def _share(changed: np.ma.MaskedArray, otherwise: float) -> float:
    return float(changed.mean()) if changed.count() else otherwise


def has_passed(earlier: Sequence[np.ndarray], now: np.ndarray) -> bool:
    """Before a camera that stands still, the same ground shows again between the cars, so a tile must be new to all."""
    *others, changed = (changes(now, each) for each in earlier)
    for other in others:
        changed &= other.filled(False)
    middle = TILES[1] // 2
    halves = _share(changed[:, :middle], 1), _share(changed[:, middle:], 1)
    return _share(changed, 0) >= CHANGED_OVERALL and min(halves) >= CHANGED_IN_HALF


def distinct_views(times: Sequence[float], textures: Sequence[np.ndarray]) -> list[int]:
    """The first frame, and each that shows other scenery than those chosen before. A wait counts once."""
    views = [0]
    for index in range(1, len(times)):
        earlier = [textures[view] for view in views[-REMEMBERED:]]
        if times[index] - times[views[-1]] >= LEAST_APART and has_passed(earlier, textures[index]):
            views.append(index)
    return views


def surroundings_stay(box: Box, textures: Sequence[np.ndarray]) -> bool:
    """Whether what lies around the box stays as well, as the ground does around something that stands on it."""
    inside = np.zeros(TILES, bool)
    x0, y0, x1, y1 = pixel_box(box, textures[0].shape)
    inside[y0 // TILE_SIDE : (y1 - 1) // TILE_SIDE + 1, x0 // TILE_SIDE : (x1 - 1) // TILE_SIDE + 1] = True
    ring = ndimage.binary_dilation(inside, np.ones((3, 3))) & ~inside
    pairs = zip(textures, textures[len(textures) // 2 :], strict=False)
    # Plain sky or road says nothing either way, and so counts as neither.
    rings = [changes(a, b)[ring] for a, b in pairs]
    return bool(np.median([each.count() >= ring.sum() / 3 and _share(each, 1) < CHANGED_IN_HALF for each in rings]))
