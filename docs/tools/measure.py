"""Measure what the plots show, for each shipped model, and store it in measured.json.

python docs/tools/measure.py road-anomaly
"""

import argparse
import json
import statistics
import time
from pathlib import Path

import numpy as np
from sklearn.metrics import precision_recall_curve

import rba
from rba.shipped import SHIPPED_MODELS

RECALLS = np.linspace(0.005, 0.995, 100)
PIXEL_STEP, ROUNDS = 4, 3


def quality(segmenter: rba.AnomalySegmenter, dataset: str) -> dict[str, object]:
    """AP is that of all pixels. The curve comes from every fourth row and column."""
    metrics, scores, truths = rba.PixelMetrics(), [], []
    for image, labels in rba.load_benchmark(dataset):
        metrics.update(anomaly := segmenter(image).anomaly, labels)
        kept = labels[::PIXEL_STEP, ::PIXEL_STEP] != 255
        scores.append(anomaly[::PIXEL_STEP, ::PIXEL_STEP][kept])
        truths.append(labels[::PIXEL_STEP, ::PIXEL_STEP][kept])
    precision, recall, _ = precision_recall_curve(np.concatenate(truths), np.concatenate(scores))
    curve = np.interp(RECALLS, recall[::-1], precision[::-1])
    return {"ap": round(metrics.compute()["ap"], 4), "precision": curve.round(4).tolist()}


def seconds(segmenters: dict[str, rba.AnomalySegmenter], dataset: str) -> dict[str, float]:
    """Of CPU time for the first frame: the medians of alternating rounds."""
    image, taken = rba.load_benchmark(dataset)[0][0], {name: [] for name in segmenters}
    for _ in range(ROUNDS):
        for name, segmenter in segmenters.items():
            start = time.process_time()
            segmenter(image)
            taken[name].append(time.process_time() - start)
    return {name: statistics.median(times) for name, times in taken.items()}


def main(dataset: str) -> None:
    segmenters = {name: rba.AnomalySegmenter.from_pretrained(name, device="cpu") for name in SHIPPED_MODELS}
    times = seconds(segmenters, dataset)
    models = {
        name: {"time": round(times[name] / times[SHIPPED_MODELS[0]], 2), **quality(segmenter, dataset)}
        for name, segmenter in segmenters.items()
    }
    measured = {"recall": RECALLS.round(3).tolist(), "models": models}
    Path(__file__).with_name("measured.json").write_text(json.dumps(measured) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("dataset")
    main(parser.parse_args().dataset)
