"""A bundle for a model that the user has already loaded."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from rba.errors import MissingFileError, RbaError
from rba.models.networks.parts import FAMILIES, not_a_mask_classifier
from rba.models.networks.preprocessing import Preprocessing
from rba.models.storage.bundle import Bundle
from rba.models.storage.hub import HubOptions, fetch_files
from rba.models.storage.loading import SMALL_FILES, read_bundle, read_settings

MASK_CLASSIFIERS = ("ForUniversalSegmentation", "MaskFormerForInstanceSegmentation")


def _origin(name: str) -> Path | None:
    for local_files_only in (False, True) if name else ():
        with suppress(MissingFileError):
            return fetch_files(name, HubOptions(local_files_only=local_files_only), SMALL_FILES)[0]
    return None


def bundle_in_memory(model: Any, processor: Any = None) -> Bundle:
    """With the settings saved where the model was loaded from, if it was."""
    if not isinstance(model, nn.Module) or not hasattr(getattr(model, "config", None), "model_type"):
        raise RbaError(
            f"Expected a transformers model, not a {type(model).__name__}. "
            "To load one by name or path, use AnomalySegmenter.from_pretrained."
        )
    config: Any = model.config
    kinds = [kind.__name__ for kind in type(model).__mro__]
    known = type(model).__module__.startswith("transformers.") or config.model_type in FAMILIES
    if known and not any(kind.endswith(MASK_CLASSIFIERS) for kind in kinds):
        raise not_a_mask_classifier(kinds[0])
    bundle = Bundle(model, Preprocessing.for_model(config))
    if folder := _origin(config.name_or_path):
        # Its weights may have changed since, so it makes no claims about them.
        bundle = replace(read_bundle(model, folder, read_settings(folder, config.name_or_path)), results=[], card=None)
    if processor is not None:
        given = Preprocessing.for_model(config, getattr(processor, "image_processor", processor).to_dict())
        bundle.preprocessing = replace(bundle.preprocessing, mean=given.mean, std=given.std)
    return bundle
