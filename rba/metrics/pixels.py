"""AP, AUROC, FPR95 and the best F1 over the pooled pixels of all frames."""

import numpy as np

from rba.errors import RbaError
from rba.metrics.inputs import checked
from rba.metrics.ranks import Ranks
from rba.utils.arrays import Array

THRESHOLDS_AT_ONCE = 1 << 16


class PixelMetrics:
    """Pixel-level figures as scikit-learn defines them, in bounded memory.

    They are exact up to 40 million inlier and 40 million anomaly pixels in `float32`. Beyond that,
    each count behind them is within about one part in 100,000.
    """

    def __init__(self) -> None:
        self._inliers, self._anomalies = Ranks(), Ranks()

    def update(self, scores: Array, labels: Array) -> None:
        """Add a frame or a batch: arrays or tensors of one shape. Labels are 0 inlier, 1 anomaly, 255 void."""
        scores, inlier, anomaly = checked(scores, labels)
        self._inliers.add(scores[inlier])
        self._anomalies.add(scores[anomaly])

    def merge(self, other: "PixelMetrics") -> "PixelMetrics":
        """Add what another instance has seen. Instances can be pickled and sent between processes."""
        self._inliers.merge(other._inliers)
        self._anomalies.merge(other._anomalies)
        return self

    def _thresholds(self) -> np.ndarray:
        """Recall rises only at an anomaly's score, so no other threshold matters."""
        for kind, ranks in (("anomaly (label 1)", self._anomalies), ("inlier (label 0)", self._inliers)):
            if not len(ranks):
                raise RbaError(f"There is no {kind} pixel, so the figures are undefined. Add frames with some.")
        return self._anomalies.distinct()

    def compute(self) -> dict[str, float]:
        """`ap`, `auroc`, `fpr95`, `best_f1` and `best_f1_threshold`, at which scores ≥ it are anomalies."""
        thresholds = self._thresholds()
        positives, negatives = len(self._anomalies), len(self._inliers)
        ap = auroc = best_f1 = 0.0
        fpr95, best_threshold = 1.0, thresholds[0]
        for start in range(0, len(thresholds), THRESHOLDS_AT_ONCE):
            chunk = thresholds[start : start + THRESHOLDS_AT_ONCE]
            hits, alarms = self._anomalies.at_least(chunk), self._inliers.at_least(chunk)
            recall_steps = -np.diff(hits, append=self._anomalies.above(chunk[-1:])) / positives
            ap += float((recall_steps * hits / (hits + alarms)).sum())
            auroc += float((recall_steps * (1 - (alarms + self._inliers.above(chunk)) / (2 * negatives))).sum())
            if (enough := hits / positives >= 0.95).any():
                fpr95 = float(alarms[enough][-1] / negatives)
            f1 = 2 * hits / (hits + alarms + positives)
            if f1.max() > best_f1:
                best_f1, best_threshold = float(f1.max()), chunk[f1.argmax()]
        return {
            "ap": ap,
            "auroc": auroc,
            "fpr95": fpr95,
            "best_f1": best_f1,
            "best_f1_threshold": float(best_threshold),
        }

    def curve(self, points: int = 500) -> dict[str, np.ndarray]:
        """`threshold`, `recall`, `precision` and `fpr` at about `points` evenly spaced recalls, rising."""
        thresholds = self._thresholds()
        positives = len(self._anomalies)
        # Bisect for the highest threshold that reaches each recall.
        wanted = np.linspace(1, positives, points)
        low, high = np.zeros(points, np.int64), np.full(points, len(thresholds) - 1)
        while (low < high).any():
            middle = (low + high + 1) // 2
            reaches = self._anomalies.at_least(thresholds[middle]) >= wanted
            low, high = np.where(reaches, middle, low), np.where(reaches, high, middle - 1)
        chosen = thresholds[np.unique(low)[::-1]]
        hits, alarms = self._anomalies.at_least(chosen), self._inliers.at_least(chosen)
        return {
            "threshold": chosen,
            "recall": hits / positives,
            "precision": hits / (hits + alarms),
            "fpr": alarms / len(self._inliers),
        }
