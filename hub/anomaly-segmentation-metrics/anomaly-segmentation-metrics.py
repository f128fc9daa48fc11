"""rba's metrics as a module for `evaluate.load`."""

from typing import Any

import datasets
import evaluate
import numpy as np

from rba import ComponentMetrics, PixelMetrics

DESCRIPTION = "AP, AUROC, FPR95 and the best F1 over pooled pixels, and the component figures of SMIYC."
INPUTS = """
Args:
    predictions: An H×W anomaly map for each frame; higher is more anomalous.
    references: H×W labels for each frame: 0 inlier, 1 anomaly, 255 void.
    track: "anomaly" or "obstacle" adds the component figures.
    threshold: The components' threshold. The default is that of the best pixel F1.
"""


class AnomalySegmentationMetrics(evaluate.Metric):
    def _info(self) -> evaluate.MetricInfo:
        def grid(kind: str) -> Any:
            return datasets.Sequence(datasets.Sequence(datasets.Value(kind)))

        features = datasets.Features({"predictions": grid("float64"), "references": grid("int32")})
        return evaluate.MetricInfo(DESCRIPTION, citation="", features=features, inputs_description=INPUTS)

    def _compute(
        self, predictions: Any, references: Any, track: str | None = None, threshold: float | None = None
    ) -> dict[str, float]:
        def measure(metric: PixelMetrics | ComponentMetrics) -> dict[str, float]:
            for scores, labels in zip(predictions, references, strict=True):
                metric.update(scores, labels)
            return metric.compute()

        figures = measure(PixelMetrics())
        if track is None:
            return figures
        if threshold is None:
            threshold = float(np.nextafter(figures["best_f1_threshold"], -np.inf))
        return figures | measure(ComponentMetrics(threshold, track))
