"""The `anomaly-segmentation` task of `transformers.pipeline`."""

import logging
from dataclasses import fields, replace
from typing import Any, TypedDict
from weakref import WeakKeyDictionary

import numpy as np
from transformers import AutoModelForUniversalSegmentation, Pipeline, PreTrainedModel
from transformers.pipelines import PIPELINE_REGISTRY

from rba.errors import RbaError
from rba.inference.objects import UnknownObject
from rba.inference.result import Result
from rba.inference.segmenter import AnomalySegmenter, ImageLike
from rba.media.images import load_image
from rba.models.networks.auto import register_architectures
from rba.models.storage.bundle import SETTINGS_FILE
from rba.models.storage.hub import HubOptions, fetch_files
from rba.models.storage.in_memory import bundle_in_memory
from rba.models.storage.loading import load_bundle, load_decoders, read_settings
from rba.scoring import ScorerLike
from rba.shipped import DEFAULT_MODEL, shipped_folder
from rba.utils.compat import pipeline_default

# `transformers` passes the Hub's options to the model's class, and not to the pipeline.
_LOADED_WITH: WeakKeyDictionary[PreTrainedModel, HubOptions] = WeakKeyDictionary()

logger = logging.getLogger(__name__)


class Found(TypedDict):
    anomaly: np.ndarray
    labels: np.ndarray
    objects: list[UnknownObject]


class _Loader:
    @staticmethod
    def from_pretrained(name: str, **options: Any) -> PreTrainedModel:
        hub = HubOptions(**{key.name: options[key.name] for key in fields(HubOptions) if key.name in options})
        folder, commit = fetch_files(name, hub, ["config.json", SETTINGS_FILE])
        if (settings := read_settings(folder, name)).get("decoders_only"):
            model = load_decoders(name, folder, settings, replace(hub, revision=commit))
            model.config.name_or_path = name
        else:
            model = AutoModelForUniversalSegmentation.from_pretrained(name, **options)
        _LOADED_WITH[model] = hub
        return model


class AnomalySegmentationPipeline(Pipeline):
    """Gives a dict of `anomaly`, `labels` and `objects` for each image, as in `Result`."""

    _load_processor = _load_image_processor = _load_feature_extractor = _load_tokenizer = False

    def __init__(
        self,
        model: PreTrainedModel,
        *args: object,
        scorer: ScorerLike | None = None,
        precision: str = "float32",
        max_pixels: int | None = None,
        second_look: bool | None = None,
        subfolder: str | None = None,
        **kwargs: object,
    ) -> None:
        hub = _LOADED_WITH.pop(model, None)
        if subfolder is None:
            bundle = bundle_in_memory(model, hub=hub)
        elif hub is None:
            raise RbaError("subfolder needs a model's name, not a loaded model. Leave it out.")
        else:  # `transformers` has loaded the repository's top, since it reads `subfolder` in `model_kwargs` alone.
            bundle = load_bundle(model.config.name_or_path, replace(hub, subfolder=subfolder))
        super().__init__(bundle.model, *args, **kwargs)
        self.segmenter = AnomalySegmenter(
            bundle, scorer, precision=precision, device=self.device, max_pixels=max_pixels, second_look=second_look
        )

    def _sanitize_parameters(self, threshold: float | None = None, **others: object) -> tuple[dict[str, float], ...]:
        if ignored := sorted(others.keys() - {"dtype", "torch_dtype"}):
            logger.warning("The pipeline ignores %s here. Its options go to transformers.pipeline.", ", ".join(ignored))
        return {}, {}, {} if threshold is None else {"threshold": threshold}

    def __call__(self, inputs: ImageLike | list[ImageLike], **kwargs: object) -> Any:
        # Images differ in size and are scored one by one, so there is nothing to batch.
        return super().__call__(inputs, **kwargs | {"batch_size": 1})

    def preprocess(self, image: ImageLike) -> dict[str, np.ndarray]:
        return {"image": load_image(image)}

    def _forward(self, inputs: dict[str, np.ndarray]) -> dict[str, Result]:
        return {"result": self.segmenter(inputs["image"])}

    def postprocess(self, outputs: dict[str, Result], threshold: float | None = None) -> Found:
        result = outputs["result"]
        return {"anomaly": result.anomaly, "labels": result.labels, "objects": result.objects(threshold)}


def register_with_transformers() -> None:
    """Add the `anomaly-segmentation` pipeline, and rba's architectures to the auto classes."""
    register_architectures()
    if "anomaly-segmentation" not in PIPELINE_REGISTRY.supported_tasks:
        PIPELINE_REGISTRY.register_pipeline(
            "anomaly-segmentation",
            pipeline_class=AnomalySegmentationPipeline,
            pt_model=_Loader,
            default=pipeline_default(shipped_folder(DEFAULT_MODEL)),
            type="image",
        )
