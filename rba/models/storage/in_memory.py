"""A bundle for a model that the user has already loaded."""

from dataclasses import replace
from typing import TYPE_CHECKING

from torch import nn

from rba.models.networks.preprocessing import Preprocessing
from rba.models.networks.unwrapping import plain_model
from rba.models.storage.bundle import Bundle
from rba.models.storage.loading import read_bundle, read_settings
from rba.models.storage.origins import find_origin

if TYPE_CHECKING:
    from transformers import BaseImageProcessor, ProcessorMixin


def bundle_in_memory(
    given: nn.Module,
    processor: "BaseImageProcessor | ProcessorMixin | None" = None,
) -> Bundle:
    """With the settings saved where the model was loaded from, if it was."""
    model = plain_model(given)
    config = model.config
    bundle = Bundle(model, Preprocessing.for_model(config))
    if folder := find_origin(model):
        # Its weights may have changed since, so it makes no claims about them.
        bundle = replace(read_bundle(model, folder, read_settings(folder, config.name_or_path)), results=[], card=None)
    if processor is not None:
        bundle.follow_processor(getattr(processor, "image_processor", processor).to_dict())
    return bundle
