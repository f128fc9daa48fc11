"""Measuring a model while it trains."""

from collections.abc import Callable

import torch

from rba.data.benchmarks import load_benchmark
from rba.data.known import check_frames, for_classes
from rba.evaluation.calibration import pooled_pixels
from rba.evaluation.closed_set import evaluate_classes, has_named_classes, open_held_out
from rba.inference.segmenter import AnomalySegmenter
from rba.json_object import JsonObject
from rba.models.networks.parts import class_names_of
from rba.models.storage.bundle import Bundle
from rba.scoring import Scorer
from rba.training.settings import FinetuneSettings, RunSettings

Validator = Callable[[], tuple[float, JsonObject]]


def make_validator(
    settings: RunSettings, bundle: Bundle, scorer: Scorer | None, device: torch.device
) -> Validator | None:
    """Fine-tuning picks by AP on an anomaly dataset; a dataset of classes picks by mIoU."""
    if settings.validation is None:
        return None
    by_classes = not isinstance(settings, FinetuneSettings) or has_named_classes(settings.validation)
    frames = open_held_out(settings.validation) if by_classes else load_benchmark(settings.validation)
    check_frames(for_classes(frames, class_names_of(bundle.model)) if by_classes else frames, settings.workers)

    def validate() -> tuple[float, JsonObject]:
        segmenter = AnomalySegmenter(bundle, scorer, device=device)
        if by_classes:
            metrics = {"miou": evaluate_classes(frames, segmenter)["miou"]}
        else:
            figures = pooled_pixels(segmenter, frames, "Validating")
            metrics = {name: figures[name] for name in ("ap", "auroc", "fpr95")}
        result = {
            "dataset": frames.layout,
            "scorer": bundle.scorer,
            "metrics": metrics,
            "chose_the_step": True,
        }
        return metrics["miou" if by_classes else "ap"], result

    return validate
