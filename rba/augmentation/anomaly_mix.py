"""AnomalyMix: pasting cut-outs into a frame and its labels, in place."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageFilter

from rba.augmentation.outliers.pool import Cutout, Pool
from rba.media.images import resize

# The most of a frame's side that a COCO photo takes in the paper's Cityscapes.
SHRUNK_SHARE = 640 / 1024
MAX_OBJECTS = 5
KNOWN_SHARE = 0.2
ON_GROUND_SHARE = 0.7
# An object's size, the root of its box's area: from this many pixels to this share of the frame's.
SMALLEST_PIXELS = 7
LARGEST_SHARE = 0.6


def paste(image: np.ndarray, labels: np.ndarray, rgba: np.ndarray, label: int, top: int, left: int) -> None:
    """Blend `rgba` in with its corner at (top, left). What overhangs the frame is cut off."""
    rgba = rgba[max(0, -top) : labels.shape[0] - top, max(0, -left) : labels.shape[1] - left]
    top, left = max(0, top), max(0, left)
    window = np.s_[top : top + rgba.shape[0], left : left + rgba.shape[1]]
    alpha = rgba[..., 3:] / np.float32(255)
    image[window] = np.rint(alpha * rgba[..., :3] + (1 - alpha) * image[window])
    labels[window][alpha[..., 0] >= 0.5] = label


def paste_photo(image: np.ndarray, labels: np.ndarray, pool: Pool, rng: np.random.Generator) -> None:
    """The paper's mix: one cut-out at its own size, anywhere. One that does not fit is shrunk."""
    cutout = pool.outliers[int(rng.integers(len(pool.outliers)))]
    rgba = cutout.load()
    if (room := np.divide(labels.shape, rgba.shape[:2]).min()) < 1:
        height, width = (max(1, round(side * room * SHRUNK_SHARE)) for side in rgba.shape[:2])
        rgba = resize(rgba, (height, width))
    top, left = rng.integers(np.subtract(labels.shape, rgba.shape[:2]) + 1)
    paste(image, labels, rgba, cutout.label, top, left)


def paste_instances(
    image: np.ndarray, labels: np.ndarray, pool: Pool, ground: np.ndarray, rng: np.random.Generator
) -> None:
    """Several single objects of many sizes, most standing on the mask `ground`, blended in light and sharpness."""
    footholds = np.argwhere(ground)
    largest = max(SMALLEST_PIXELS, LARGEST_SHARE * np.sqrt(labels.size))
    sizes = np.exp(rng.uniform(np.log(SMALLEST_PIXELS), np.log(largest), rng.integers(1, MAX_OBJECTS + 1)))
    light = image.mean(axis=(0, 1))
    for size in sorted(sizes, reverse=True):  # Large ones first, or they would hide the small.
        cutout = draw_cutout(pool.known if pool.known and rng.random() < KNOWN_SHARE else pool.outliers, rng)
        rgba = blend_in(cutout.load(), size, light, rng)
        if len(footholds) and rng.random() < ON_GROUND_SHARE:
            bottom, middle = footholds[rng.integers(len(footholds))]
        else:
            bottom, middle = (
                rng.integers(labels.shape[0] // 3, labels.shape[0]),
                rng.integers(labels.shape[1]),
            )
        paste(image, labels, rgba, cutout.label, bottom + 1 - rgba.shape[0], middle - rgba.shape[1] // 2)


def draw_cutout(cutouts: Sequence[Cutout], rng: np.random.Generator) -> Cutout:
    """A category by the root of its size, so that COCO's many cups do not crowd out its few cows."""
    by_category = defaultdict(list)
    for cutout in cutouts:
        by_category[cutout.category].append(cutout)
    groups = list(by_category.values())
    weights = np.sqrt([len(group) for group in groups])
    group = groups[rng.choice(len(groups), p=weights / weights.sum())]
    return group[rng.integers(len(group))]


def blend_in(
    rgba: np.ndarray, size: float, light: np.ndarray, rng: np.random.Generator, largest_scale: float = 2.0
) -> np.ndarray:
    """A cut-out at `size`, the root of its area, with its edge softened and its colours moved towards `light`."""
    height, width = rgba.shape[:2]
    scale = min(size / np.sqrt(height * width), largest_scale)
    picture = Image.fromarray(np.ascontiguousarray(rgba[:, ::-1] if rng.random() < 0.5 else rgba))
    picture = picture.resize((max(1, round(width * scale)), max(1, round(height * scale))))
    # Colour and alpha blur together, premultiplied, or the edge would darken.
    padded = Image.fromarray(np.pad(np.asarray(picture), ((2, 2), (2, 2), (0, 0)))).convert("RGBa")
    blended = np.array(padded.filter(ImageFilter.GaussianBlur(rng.uniform(0.2, 0.8))).convert("RGBA"))
    colour = blended[..., :3].astype(np.float32)
    weights = blended[..., 3:].astype(np.float64) + 1e-3
    own_light = (colour * weights).sum((0, 1)) / weights.sum((0, 1))
    grey = colour.mean(-1, keepdims=True)
    colour = grey + (colour - grey) * rng.uniform(0.3, 1.1)
    gain = ((light + 10) / (own_light.mean() + 10)) ** rng.uniform(0.2, 0.8) * rng.uniform(0.7, 1.3)
    blended[..., :3] = (colour * gain).clip(0, 255)
    return blended
