"""A threshold for fine-tuned weights, from outliers in samples that the run does not train on."""

from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage

from rba.augmentation.samples import Samples
from rba.inference.objects import SCORE_PERCENTILE
from rba.inference.segmenter import AnomalySegmenter
from rba.media.prefetch import prefetch
from rba.metrics.components import EIGHT_NEIGHBOURS
from rba.models.storage.bundle import Bundle
from rba.scoring import Scorer
from rba.utils.label_values import OUTLIER

SAMPLES = 32
# Beyond any run's own samples.
FIRST_SAMPLE = 10**9
LEAST_PIXELS = 50
# The share of the outliers to find, for a model that had no threshold.
SHARE_FOUND = 0.7


def outlier_scores(bundle: Bundle, scorer: Scorer | None, samples: Samples, device: torch.device) -> np.ndarray:
    """Each outlier's score, as an object would get it."""
    as_it_is = replace(bundle.preprocessing, min_pixels=0, max_pixels=samples.crop[0] * samples.crop[1])
    segmenter = AnomalySegmenter(replace(bundle, preprocessing=as_it_is), scorer, device=device)
    segmenter.rejection.is_open = False  # These samples are full of outliers.
    scores = []
    for image, labels in prefetch(samples.__getitem__, range(FIRST_SAMPLE, FIRST_SAMPLE + SAMPLES)):
        numbers, count = ndimage.label(labels == OUTLIER, EIGHT_NEIGHBOURS)
        if count:
            anomaly = segmenter(image).anomaly
            objects = (anomaly[numbers == number] for number in range(1, count + 1))
            scores += [np.percentile(pixels, SCORE_PERCENTILE) for pixels in objects if len(pixels) >= LEAST_PIXELS]
    return np.array(scores)


def fitting_threshold(after: np.ndarray, before: np.ndarray | None, earlier: float | None) -> float | None:
    """Low enough to find as many outliers as before.

    It is never raised above the earlier one: training makes pasted outliers easier than real ones.
    """
    if not len(after):
        return earlier
    if earlier is None or before is None:
        return float(np.quantile(after, 1 - SHARE_FOUND))
    return min(earlier, float(np.quantile(after, np.mean(before <= earlier))))
