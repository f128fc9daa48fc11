"""Labels of photos that carry an EXIF rotation."""

import numpy as np


def turn(values: np.ndarray, orientation: int) -> np.ndarray:
    """What an EXIF orientation does to an image, for H×W values."""
    if orientation > 4:
        values = values.T
    rows = -1 if orientation in (3, 4, 7, 8) else 1
    columns = -1 if orientation in (2, 3, 6, 7) else 1
    return np.ascontiguousarray(values[::rows, ::columns])


def contrast_at_borders(image: np.ndarray, values: np.ndarray) -> float:
    """The photo's mean step in colour where the labels change: high if the two belong together."""
    steps = []
    for pixels, labels in ((image, values), (image.swapaxes(0, 1), values.T)):
        border = labels[2:] != labels[:-2]
        steps.append(np.abs(pixels[2:][border].astype(np.int16) - pixels[:-2][border]).ravel())
    joined = np.concatenate(steps)
    return float(joined.mean()) if joined.size else 0.0
