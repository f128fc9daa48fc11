"""The cliff of FPR95.

Inliers crowd around the score of one sure vote. Once a twentieth of the anomalous pixels score below that crowd,
FPR95 counts nearly all of it, however well the other anomalies are found.
"""

from collections.abc import Iterator, Mapping

import numpy as np

Curve = Mapping[str, np.ndarray]

MOST_INLIERS = 0.5
# A scorer that is merely weak has no jump: most of its false alarms are there at this recall already.
EARLIER_RECALL = 0.75


def _is_past_cliff(fpr95: float, curve: Curve) -> bool:
    return fpr95 - float(curve["fpr"][np.argmax(curve["recall"] >= EARLIER_RECALL)]) > MOST_INLIERS


def cliff_warnings(fpr95: Mapping[str, float], curves: Mapping[str, Curve], can_choose: bool = True) -> Iterator[str]:
    """A line for each scorer that is past the cliff. `curves` holds each one's `PixelMetrics.curve`."""
    past = [name for name, value in fpr95.items() if _is_past_cliff(value, curves[name])]
    for name in past:
        clear = [other for other in fpr95 if other not in past and fpr95[other] < fpr95[name]]
        if best := min(clear, key=fpr95.__getitem__, default=None):
            cure = f" {best} has no cliff here, at {100 * fpr95[best]:.1f}."
        elif "max_logit" not in fpr95:
            cure = " max_logit does not add up several classes' votes, which is the usual cause: try it with --scorer."
        else:
            cure = " Fine-tuning with outliers helps."
        yield (
            f"The FPR95 of {name}, {100 * fpr95[name]:.1f}, is past the cliff: over 5% of the anomalous pixels score "
            f"as more ordinary than most inliers.{cure * can_choose}"
        )
