"""The `anomaly-segmentation` task of `transformers.pipeline`."""

from typing import Any

import numpy as np
from transformers import AutoModelForUniversalSegmentation, Pipeline
from transformers.pipelines import PIPELINE_REGISTRY

from rba.data.images import load_image
from rba.inference.segmenter import AnomalySegmenter
from rba.models.networks.auto import register_architectures
from rba.shipped import DEFAULT_MODEL, shipped_folder


class AnomalySegmentationPipeline(Pipeline):
    """Gives a dict of `anomaly`, `labels` and `objects` for each image, as in `Result`."""

    _load_processor = _load_image_processor = _load_feature_extractor = _load_tokenizer = False

    def __init__(
        self,
        *args: Any,
        scorer: Any = None,
        precision: str = "float32",
        max_pixels: int | None = None,
        second_look: bool | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.segmenter = AnomalySegmenter(
            self.model, scorer, precision=precision, device=self.device, max_pixels=max_pixels, second_look=second_look
        )

    def _sanitize_parameters(self, threshold: float | None = None, **unused: Any) -> tuple[dict[str, Any], ...]:
        return {}, {}, {} if threshold is None else {"threshold": threshold}

    def __call__(self, inputs: Any, **kwargs: Any) -> Any:
        # Images differ in size and are scored one by one, so there is nothing to batch.
        return super().__call__(inputs, **kwargs | {"batch_size": 1})

    def preprocess(self, image: Any) -> dict[str, np.ndarray]:
        return {"image": load_image(image)}

    def _forward(self, inputs: dict[str, np.ndarray]) -> dict[str, Any]:
        return {"result": self.segmenter(inputs["image"])}

    def postprocess(self, outputs: dict[str, Any], threshold: float | None = None) -> dict[str, Any]:
        result = outputs["result"]
        return {"anomaly": result.anomaly, "labels": result.labels, "objects": result.objects(threshold)}


def register_with_transformers() -> None:
    """Add the `anomaly-segmentation` pipeline, and rba's architectures to the auto classes."""
    register_architectures()
    if "anomaly-segmentation" not in PIPELINE_REGISTRY.supported_tasks:
        PIPELINE_REGISTRY.register_pipeline(
            "anomaly-segmentation",
            pipeline_class=AnomalySegmentationPipeline,
            pt_model=AutoModelForUniversalSegmentation,
            default={"model": (str(shipped_folder(DEFAULT_MODEL)), None)},
            type="image",
        )
