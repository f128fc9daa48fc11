"""What the resizing and padding of a stock image processor cost a Mask2Former, in AP and FPR95."""

import argparse
import tempfile
from collections.abc import Callable

import numpy as np
import torch
from PIL import Image
from transformers import AutoImageProcessor, AutoModelForUniversalSegmentation

from rba import AnomalySegmenter, PixelMetrics, RbAScorer, load_benchmark

Route = Callable[[np.ndarray], dict[str, np.ndarray]]


def routes(folder: str) -> list[Route]:
    model, scorer = AutoModelForUniversalSegmentation.from_pretrained(folder).eval(), RbAScorer()
    processor, segmenter = AutoImageProcessor.from_pretrained(folder), AnomalySegmenter.from_pretrained(folder)

    def own(image: np.ndarray) -> dict[str, np.ndarray]:
        return {"AnomalySegmenter": segmenter(image).anomaly}

    def saved(image: np.ndarray) -> dict[str, np.ndarray]:
        outputs = model(**processor(Image.fromarray(image), return_tensors="pt"))
        return {"the saved processor": scorer(outputs, image.shape[:2])[0]}

    def square(image: np.ndarray) -> dict[str, np.ndarray]:
        outputs = model(**processor(Image.fromarray(image), size={"height": 384, "width": 384}, return_tensors="pt"))
        return {"resized to 384×384": scorer(outputs, image.shape[:2])[0]}

    def padded(image: np.ndarray) -> dict[str, np.ndarray]:
        # Beside a wider frame. That one's own result is not needed, so it does not pass through the model.
        wider = Image.new("RGB", (2 * image.shape[0], image.shape[0]))
        inputs = {
            key: batch[:1] for key, batch in processor([Image.fromarray(image), wider], return_tensors="pt").items()
        }
        outputs, size = model(**inputs), image.shape[:2]
        return {
            "padded, scored whole": scorer(outputs, size)[0],
            "padded, with per_image": scorer.per_image(outputs, [size], inputs["pixel_mask"])[0],
        }

    return [own, saved, square, padded]


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model")
    parser.add_argument("dataset", help="an anomaly dataset")
    arguments = parser.parse_args()
    metrics: dict[str, PixelMetrics] = {}
    with tempfile.TemporaryDirectory() as folder:
        AnomalySegmenter.from_pretrained(arguments.model).save_pretrained(folder)
        for route in routes(folder):
            for image, labels in load_benchmark(arguments.dataset):
                for title, scores in route(image).items():
                    metrics.setdefault(title, PixelMetrics()).update(scores, labels)
    for title, metric in metrics.items():
        figures = metric.compute()
        print(f"{title:26} AP {100 * figures['ap']:5.1f}  FPR95 {100 * figures['fpr95']:5.1f}")


if __name__ == "__main__":
    main()
