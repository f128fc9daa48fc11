"""The model that a fine-tune starts from, and the settings that suit it."""

import copy
from collections.abc import Mapping
from pathlib import Path

from rba.inference.segmenter import AnomalySegmenter
from rba.models.networks.parts import parts_of, weights_fingerprint
from rba.models.storage.bundle import Bundle
from rba.models.storage.hub import HubOptions
from rba.models.storage.in_memory import bundle_in_memory
from rba.models.storage.loading import load_bundle
from rba.shipped import DEFAULT_MODEL, SHIPPED_MODELS
from rba.training.checkpoints import CHECKPOINT_FILE, read_header
from rba.training.settings import FinetuneSettings

# A short run on few samples, which takes less time than scoring 300 frames.
ANY_MODEL: dict[str, object] = {
    "steps": 200,
    "batch_size": 8,
    "cache_samples": 400,
    "max_gradient_norm": 1.0,
    "mask_loss": "dense",
    "objective": "likelihood",
    "outlier_weight": 4.0,
    "inlier_weight": 12.0,
    "paste": "staged",
    "paste_probability": 0.7,
    "scene_probability": 0.25,
    "pool_size": 0,
}
# Its heads alone are too small to learn a bonnet.
LIGHT_MODEL: dict[str, object] = {"scope": "decoders", "learning_rate": 3e-4, "crop": (308, 504), "keep_start": 0.2}
INHERITED = ("matching", "common_vote_weight")


def open_start(settings: FinetuneSettings) -> Bundle:
    """A model in memory is copied."""
    if settings.model is None:
        return _default_start(Path(str(settings.out), CHECKPOINT_FILE))
    if isinstance(settings.model, str):
        return load_bundle(settings.model, HubOptions(settings.revision))
    given = settings.model.bundle if isinstance(settings.model, AnomalySegmenter) else bundle_in_memory(settings.model)
    bundle = copy.deepcopy(given)
    bundle.model.zero_grad()
    return bundle


def _default_start(checkpoint: Path) -> Bundle:
    """A run goes on with the model that was the default when it began."""
    if checkpoint.is_file():
        began_with = read_header(checkpoint)["run"]["model"]
        for name in SHIPPED_MODELS:
            if weights_fingerprint((bundle := load_bundle(name, HubOptions())).model) == began_with:
                return bundle
    return load_bundle(DEFAULT_MODEL, HubOptions())


def suited_settings(bundle: Bundle, given: Mapping[str, object]) -> dict[str, object]:
    """The defaults of a run with ordinary frames. They give way to what the user chose."""
    if not given.get("ordinary"):
        return {}
    suited = ANY_MODEL | (LIGHT_MODEL if bundle.model.config.model_type == "rba_light" else {})
    latest = bundle.training[-1] if bundle.training else {}
    suited |= {name: latest[name] for name in INHERITED if name in latest}
    if given.get("heads_only"):
        suited["scope"] = "heads"
    if given.get("matching", "fixed") != "fixed":
        suited["common_vote_weight"] = 0.0
    if given.get("scope") == "all" or not parts_of(bundle.model).stages:  # Nothing can be cached.
        suited |= {"cache_samples": 0, "steps": 100}
    return suited
