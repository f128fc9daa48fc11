"""PixelMetrics beside scikit-learn, and its memory over many frames."""

import numpy as np
from common import in_fresh_process, memory_mb, timed

from rba import PixelMetrics

FRAME = (1024, 2048)


def frame(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """3% anomalies. Like RbA's, the inliers' scores crowd around −0.76 and have a long tail."""
    rng = np.random.default_rng(seed)
    labels = (rng.random(FRAME, np.float32) < 0.03).astype(np.uint8)
    votes = 1 / (1 + np.exp(3 * rng.standard_normal(FRAME, np.float32) - 6 + 7 * labels))
    return -np.tanh(votes), labels


def compare(count: int = 20) -> None:
    from sklearn.metrics import auc, average_precision_score, roc_curve

    frames = [frame(seed) for seed in range(count)]
    scores, labels = (np.stack(part).ravel() for part in zip(*frames, strict=True))

    def ours() -> dict[str, float]:
        metric = PixelMetrics()
        for each in frames:
            metric.update(*each)
        return metric.compute()

    def theirs() -> dict[str, float]:
        fpr, tpr, _ = roc_curve(labels, scores, drop_intermediate=False)
        return {
            "ap": average_precision_score(labels, scores),
            "auroc": auc(fpr, tpr),
            "fpr95": fpr[np.argmax(tpr >= 0.95)],
        }

    (our_time, figures), (their_time, expected) = timed(ours), timed(theirs)
    difference = max(abs(figures[name] - value) for name, value in expected.items())
    print(f"{scores.size:,} pixels: {our_time:.2f} s against {their_time:.2f} s, {their_time / our_time:.1f}×")
    print(f"largest difference {difference:.1e}")


def peak_memory(count: int) -> float:
    metric = PixelMetrics()
    for seed in range(count):
        metric.update(*frame(seed))
    metric.compute()
    return memory_mb()


if __name__ == "__main__":
    compare()
    for frames in (100, 1000):
        print(f"{frames} frames: {in_fresh_process(peak_memory, frames):.0f} MB at the peak")
