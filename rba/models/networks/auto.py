"""Makes this package's architectures known to the `transformers` auto classes."""

from transformers import AutoConfig, AutoModelForUniversalSegmentation

from rba.models.networks.light import LightForUniversalSegmentation
from rba.models.networks.one_level import OneLevelMask2FormerForUniversalSegmentation


def register_architectures() -> None:
    for model in (LightForUniversalSegmentation, OneLevelMask2FormerForUniversalSegmentation):
        AutoConfig.register(model.config_class.model_type, model.config_class, exist_ok=True)
        AutoModelForUniversalSegmentation.register(model.config_class, model, exist_ok=True)
