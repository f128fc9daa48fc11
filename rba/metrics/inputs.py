"""Checks that every metric makes on what it is given."""

import numpy as np

from rba.errors import RbaError
from rba.utils.arrays import Array, to_numpy
from rba.utils.label_values import ANOMALY, INLIER, VOID


def same_shape(predicted: Array, labels: Array) -> tuple[np.ndarray, np.ndarray]:
    predicted, labels = to_numpy(predicted), to_numpy(labels)
    if predicted.shape != labels.shape:
        raise RbaError(f"The map's shape {predicted.shape} is not its labels', {labels.shape}. Resize the map.")
    if predicted.dtype.kind not in "fiub" or labels.dtype.kind not in "fiub":
        raise RbaError(f"Maps and labels must be real numbers, not {predicted.dtype} and {labels.dtype}.")
    return predicted, labels


def checked(scores: Array, labels: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scores, where the inliers are, and where the anomalies are."""
    scores, labels = same_shape(scores, labels)
    inlier, anomaly = labels == INLIER, labels == ANOMALY
    labelled = inlier | anomaly
    if (unknown := ~labelled & (labels != VOID)).any():
        raise RbaError(
            f"The labels hold {np.unique(labels[unknown])[:8].tolist()}. "
            "Map them to 0 (inlier), 1 (anomaly) and 255 (void)."
        )
    finite = np.isfinite(scores)
    if not finite.all() and (broken := np.count_nonzero(labelled & ~finite)):
        raise RbaError(f"{broken} labelled pixels have a NaN or infinite score. Check what made the map.")
    return scores, inlier, anomaly
