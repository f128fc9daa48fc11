"""A bundle for a model that the user has already loaded."""

from dataclasses import replace
from typing import TYPE_CHECKING

from torch import nn
from transformers import PretrainedConfig, PreTrainedModel

from rba.errors import RbaError
from rba.models.networks.parts import FAMILIES, not_a_mask_classifier
from rba.models.networks.preprocessing import Preprocessing
from rba.models.storage.bundle import Bundle
from rba.models.storage.hub import HubOptions, fetch_files
from rba.models.storage.loading import SMALL_FILES, read_bundle, read_settings
from rba.models.storage.origins import find_origin

if TYPE_CHECKING:
    from transformers import BaseImageProcessor, ProcessorMixin

MASK_CLASSIFIERS = ("ForUniversalSegmentation", "MaskFormerForInstanceSegmentation")


def bundle_in_memory(
    model: PreTrainedModel,
    processor: "BaseImageProcessor | ProcessorMixin | None" = None,
    hub: HubOptions | None = None,
) -> Bundle:
    """With the settings saved where the model was loaded from, if it was. `hub` is how it was loaded, if known."""
    if not isinstance(model, nn.Module) or not hasattr(getattr(model, "config", None), "model_type"):
        raise RbaError(
            f"Expected a transformers model, not a {type(model).__name__}. "
            "To load one by name or path, use AnomalySegmenter.from_pretrained."
        )
    config: PretrainedConfig = model.config
    kinds = [kind.__name__ for kind in type(model).__mro__]
    known = type(model).__module__.startswith("transformers.") or config.model_type in FAMILIES
    if known and not any(kind.endswith(MASK_CLASSIFIERS) for kind in kinds):
        raise not_a_mask_classifier(kinds[0])
    bundle = Bundle(model, Preprocessing.for_model(config))
    if folder := find_origin(model) if hub is None else fetch_files(config.name_or_path, hub, SMALL_FILES)[0]:
        # Its weights may have changed since, so it makes no claims about them.
        bundle = replace(read_bundle(model, folder, read_settings(folder, config.name_or_path)), results=[], card=None)
    if processor is not None:
        given = Preprocessing.for_model(config, getattr(processor, "image_processor", processor).to_dict())
        bundle.preprocessing = replace(bundle.preprocessing, mean=given.mean, std=given.std)
    return bundle
