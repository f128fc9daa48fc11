"""The cliff of FPR95.

Inliers crowd around the score of one sure vote. Once a twentieth of the anomalous pixels score below that crowd,
FPR95 counts nearly all of it, however well the other anomalies are found.
"""

from collections.abc import Iterator, Mapping

import numpy as np

MOST_INLIERS = 0.5
# A scorer that is merely weak has no jump: at this recall it has over half of its FPR95 already.
EARLIER_RECALL = 0.75


def _earlier_fpr(curve: Mapping[str, np.ndarray]) -> float:
    return float(curve["fpr"][np.argmax(curve["recall"] >= EARLIER_RECALL)])


def cliff_warnings(
    fpr95: Mapping[str, float], curves: Mapping[str, Mapping[str, np.ndarray]], can_choose: bool = True
) -> Iterator[str]:
    """A line for each scorer that is past the cliff. `curves` holds each one's `PixelMetrics.curve`."""
    best = min(fpr95, key=fpr95.__getitem__)
    if not can_choose:
        cure = ""
    elif fpr95[best] <= MOST_INLIERS:
        cure = f" {best} has no cliff here, at {100 * fpr95[best]:.1f}."
    elif "max_logit" not in fpr95:
        cure = (
            " max_logit does not add up the votes of several classes, which is the usual cause: try it with --scorer."
        )
    else:
        cure = " No scorer here is clear of it; fine-tuning with outliers helps."
    for name, value in fpr95.items():
        if value > max(MOST_INLIERS, 2 * _earlier_fpr(curves[name])):
            yield (
                f"The FPR95 of {name}, {100 * value:.1f}, is past the cliff: over 5% of the anomalous pixels score "
                f"as more ordinary than most inliers.{cure}"
            )
