"""Pretrained backbones."""

from transformers import MODEL_FOR_BACKBONE_MAPPING, PretrainedConfig, PreTrainedModel

from rba.errors import RbaError
from rba.models.networks.hub_errors import hub_errors
from rba.models.networks.loading_reports import missing_packages, quiet_transformers


def patch_size_of(config: PretrainedConfig) -> int | None:
    """The one stride of a plain vision transformer, or None for a pyramid."""
    return None if hasattr(config, "depths") else getattr(config, "patch_size", None)


def load_backbone(name: str, config: PretrainedConfig, **hub: object) -> PreTrainedModel:
    """By its own class, since `AutoBackbone` asks the Hub even about a folder or a cached model."""
    with hub_errors(name), missing_packages(name), quiet_transformers():
        backbone, report = MODEL_FOR_BACKBONE_MAPPING[type(config)].from_pretrained(
            name, config=config, output_loading_info=True, **hub
        )
    # A classifier has no norms for its inner stages, so those start afresh.
    if missing := [key for key in report["missing_keys"] if "norm" not in key]:
        raise RbaError(f"The backbone {name} lacks the weights {min(missing)}. Use a whole checkpoint.")
    return backbone
