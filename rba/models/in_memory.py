"""A bundle for a model that the user has already loaded."""

from typing import Any

from torch import nn

from rba.errors import RbaError
from rba.models.bundle import Bundle
from rba.models.hub import HubOptions, fetch_files, read_processor
from rba.models.parts import FAMILIES, not_a_mask_classifier
from rba.models.preprocessing import Preprocessing

MASK_CLASSIFIERS = ("ForUniversalSegmentation", "MaskFormerForInstanceSegmentation")


def bundle_in_memory(model: Any, processor: Any = None) -> Bundle:
    if not isinstance(model, nn.Module) or not hasattr(model, "config"):
        raise RbaError(
            f"Expected a transformers model, not a {type(model).__name__}. "
            "To load one by name or path, use AnomalySegmenter.from_pretrained."
        )
    kinds = [kind.__name__ for kind in type(model).__mro__]
    stock = type(model).__module__.startswith("transformers.")
    if (stock or model.config.model_type in FAMILIES) and not any(
        kind.endswith(MASK_CLASSIFIERS) for kind in kinds
    ):
        raise not_a_mask_classifier(kinds[0])
    if processor is not None:
        settings = getattr(processor, "image_processor", processor).to_dict()
    else:
        settings = _saved_processor(model.config.name_or_path)
    return Bundle(model, Preprocessing.for_model(model.config, settings))


def _saved_processor(name: str) -> dict[str, Any] | None:
    if not name:
        return None
    try:
        return read_processor(
            fetch_files(name, HubOptions(), ["preprocessor_config.json", "processor_config.json"])[0]
        )
    except RbaError:
        return None
