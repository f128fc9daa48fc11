"""The share of real obstacles that a model finds at its own threshold, by their size in pixels.

Obstacle sets hold few that are really far away. So the frames are also shrunk to a third and set side by side
across the horizon of a 2048×1024 frame, as if the camera stood three times as far back.
"""

import argparse
from collections.abc import Iterable, Iterator

import numpy as np

from rba import AnomalySegmenter, PixelMetrics, load_benchmark
from rba.evaluation.ordinary import found_anomalies
from rba.media.images import resize
from rba.utils.label_values import VOID

Frame = tuple[np.ndarray, np.ndarray]
SIZES = (0, 100, 300, 1000, 3000, np.inf)
HEIGHT, WIDTH, TOP, SIDE_BY_SIDE = 1024, 2048, 380, 3


def from_afar(frames: Iterable[Frame]) -> Iterator[Frame]:
    """The frames' outermost rows are stretched to fill the rest, which is void."""
    for group in zip(*[iter(frames)] * SIDE_BY_SIDE, strict=False):
        size = 384, WIDTH // SIDE_BY_SIDE + 1
        image = np.hstack([resize(image, size) for image, _ in group])[:, :WIDTH]
        labels = np.hstack([resize(labels, size, nearest=True) for _, labels in group])[:, :WIDTH]
        below = HEIGHT - TOP - size[0]
        yield (
            np.vstack([resize(image[:8], (TOP, WIDTH)), image, resize(image[:-25:-1], (below, WIDTH))]),
            np.pad(labels, ((TOP, below), (0, 0)), constant_values=VOID),
        )


def print_heading() -> None:
    print(f"{'pixels from':12}{''.join(f'{size:10}' for size in SIZES[:-1])}{'AP':>8}")


def report(title: str, segmenter: AnomalySegmenter, frames: Iterable[Frame]) -> None:
    assert segmenter.threshold is not None
    pixels, found = PixelMetrics(), []
    for image, labels in frames:
        result = segmenter(image)
        pixels.update(result.anomaly, labels)
        found += found_anomalies(result.objects(), labels)
    areas, hits = np.array(found).T
    groups = [hits[np.digitize(areas, SIZES) == number] for number in range(1, len(SIZES))]
    counts = "".join(f"{f'{group.sum()}/{len(group)}':>10}" for group in groups)
    print(f"{title:12}{counts}{100 * pixels.compute()['ap']:8.1f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("obstacles", help="an anomaly dataset")
    parser.add_argument("--model")
    parser.add_argument("--second-look", action=argparse.BooleanOptionalAction)
    parser.add_argument("--only-afar", action="store_true", help="leave out the frames as they are")
    arguments = parser.parse_args()
    segmenter = AnomalySegmenter.from_pretrained(arguments.model, second_look=arguments.second_look)
    frames = load_benchmark(arguments.obstacles)
    print_heading()
    if not arguments.only_afar:
        report("as they are", segmenter, frames)
    report("from afar", segmenter, from_afar(frames))


if __name__ == "__main__":
    main()
