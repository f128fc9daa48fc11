"""The default model at its own threshold: false objects on ordinary frames, and component figures."""

import argparse
from pathlib import Path

import numpy as np

from rba import AnomalySegmenter, ComponentMetrics, load_benchmark


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ordinary", type=Path, help="a folder of images without unknown objects")
    parser.add_argument("obstacles", help="an anomaly dataset")
    arguments = parser.parse_args()
    segmenter = AnomalySegmenter.from_pretrained()
    results = segmenter.stream(sorted(arguments.ordinary.iterdir()))
    counts = np.array([[len(result.objects()), len(result.objects(region="road"))] for result in results])
    print(f"false objects a frame: {counts[:, 0].mean():.2f}; on the road: {counts[:, 1].mean():.2f}")
    parts = ComponentMetrics(segmenter.threshold, track="obstacle")
    for image, labels in load_benchmark(arguments.obstacles):
        parts.update(segmenter(image).anomaly, labels)
    print(parts.compute())


if __name__ == "__main__":
    main()
