"""From a name, a folder or a checkpoint file to a bundle."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from transformers import CONFIG_MAPPING, AutoModelForUniversalSegmentation, PretrainedConfig, PreTrainedModel

from rba.errors import MissingFileError, RbaError, first_line
from rba.models.networks.auto import register_architectures
from rba.models.networks.hub_errors import hub_errors
from rba.models.networks.loading_reports import missing_packages, quiet_transformers
from rba.models.networks.parts import FAMILIES, not_a_mask_classifier
from rba.models.networks.preprocessing import Preprocessing
from rba.models.storage.bundle import (
    DECODERS_FILE,
    FORMAT_VERSION,
    HEADS_FILE,
    SCORERS_FILE,
    SETTINGS_FILE,
    STORED_FIELDS,
    Bundle,
    read_states,
)
from rba.models.storage.card import is_generated_card
from rba.models.storage.decoders import assemble
from rba.models.storage.detectron2.checkpoint import convert_checkpoint, is_checkpoint
from rba.models.storage.detectron2.released import RELEASED, fetch_released
from rba.models.storage.heads import apply_heads
from rba.models.storage.hub import HubOptions, fetch_files, read_processor
from rba.models.storage.publishing import is_public
from rba.shipped import DEFAULT_MODEL, SHIPPED_MODELS, shipped_folder
from rba.utils.compat import (
    config_for_all_versions,
    is_stored_by_all_versions,
    keep_newer_weights,
    require_model_types,
    require_registered_layers,
    resuming,
)
from rba.utils.files import PathLike, check_stamp, read_json
from rba.utils.json_object import JsonObject

SMALL_FILES = (
    *("config.json", SETTINGS_FILE, "preprocessor_config.json", "processor_config.json"),
    *(HEADS_FILE, SCORERS_FILE),
)


def load_bundle(source: PathLike | None, hub: HubOptions, base_model: PathLike | None = None) -> Bundle:
    """Short names win over folders of the same name; write `./rba-small` for such a folder."""
    register_architectures()
    name = DEFAULT_MODEL if source is None else str(source)
    path = Path(name).expanduser()
    if not isinstance(source, Path) and name in (*SHIPPED_MODELS, *RELEASED):
        folder = shipped_folder(name) if name in SHIPPED_MODELS else fetch_released(name, hub)
        return replace(_load(str(folder), HubOptions(**hub.access), base_model), name=name)
    if is_checkpoint(path / (hub.subfolder or "")):
        return replace(convert_checkpoint(path / (hub.subfolder or "")), name=str(path.resolve()))
    if path.is_dir():
        return _load(str(path.resolve()), hub, base_model)
    if name.count("/") != 1 or name.startswith((".", "/", "~")) or path.suffix in (".pth", ".pkl", ".zip"):
        raise MissingFileError(
            f"Unknown model {name!r}. Give a folder, a checkpoint file, a Hub name such as user/model, "
            f"or one of: {', '.join([*SHIPPED_MODELS, *RELEASED])}."
        )
    return _load(name, hub, base_model)


def read_settings(folder: Path, name: str) -> JsonObject:
    """Empty for a model that rba did not save."""
    if not (folder / SETTINGS_FILE).is_file():
        return {}
    settings = read_json(folder / SETTINGS_FILE)
    check_stamp(settings, FORMAT_VERSION, f"The model {name}")
    return settings


def read_bundle(model: PreTrainedModel, folder: Path, settings: JsonObject) -> Bundle:
    """`model` with what is saved beside it."""
    if not settings:
        return Bundle(model, Preprocessing.for_model(model.config, read_processor(folder)))
    try:
        listed = settings["preprocessing"].items()
        stored: dict[str, Any] = {key: tuple(value) if isinstance(value, list) else value for key, value in listed}
        bundle = Bundle(model, Preprocessing(**stored), **{key: settings[key] for key in STORED_FIELDS})
    except (KeyError, TypeError) as error:
        raise RbaError(f"{folder / SETTINGS_FILE} is damaged ({error!r}). Restore it.") from error
    bundle.heads_only, bundle.second_look = "heads_for" in settings, bool(settings.get("second_look"))
    bundle.backbone = settings.get("backbone")
    if (folder / SCORERS_FILE).is_file():
        bundle.scorer_states = read_states(folder / SCORERS_FILE)
    if (folder / "README.md").is_file() and not is_generated_card(folder / "README.md"):
        bundle.card = (folder / "README.md").read_text("utf-8", "replace")
    return bundle


def _load(name: str, hub: HubOptions, base_model: PathLike | None) -> Bundle:
    folder, commit = fetch_files(name, hub, SMALL_FILES)
    settings = read_settings(folder, name)
    try:
        if "heads_for" in settings:
            base = _load_on_base(folder, settings, hub, base_model or _base_beside(folder, settings))
            model, settings = base.model, settings | ({} if is_public(settings["base"]) else {"base": base.origin})
        elif base_model is not None:
            raise RbaError(f"{name} is a whole model, so it takes no base_model. Leave that out.")
        elif settings.get("decoders_only"):
            model = load_decoders(name, folder, settings, replace(hub, revision=commit))
        else:
            model = _load_model(name, folder, replace(hub, revision=commit))
        bundle = read_bundle(model, folder, settings)
    except SafetensorError as error:
        raise RbaError(f"The weights of {name} are damaged ({first_line(error)}). Fetch them again.") from error
    if commit is None:
        return replace(bundle, name=str(folder))
    return replace(bundle, name=name, revision=commit, subfolder=hub.subfolder)


def _base_beside(folder: Path, settings: JsonObject) -> Path | None:
    """A local base that has moved along with its heads."""
    name, beside = settings["base"]["name"], folder / settings.get("base_folder", "")
    is_gone = name is None or not Path(name).exists()
    return beside if is_gone and beside != folder and beside.exists() else None


def _load_on_base(folder: Path, settings: JsonObject, hub: HubOptions, base_model: PathLike | None) -> Bundle:
    base = settings["base"]
    if base_model is None and base["name"] is None:
        raise RbaError("These are heads alone, and their base model is not public. Pass it as base_model.")
    if base_model is None:
        loaded = load_bundle(base["name"], HubOptions(base["revision"], base["subfolder"], **hub.access))
    else:
        loaded = load_bundle(base_model, HubOptions(**hub.access))
    wanted = (base["name"] or "their own base") + (f" at {base['revision']}" if base["revision"] else "")
    apply_heads(loaded.model, folder / HEADS_FILE, settings["heads_for"], wanted)
    return loaded


def _read_config(name: str, folder: Path) -> PretrainedConfig:
    if not (folder / "config.json").is_file():
        raise MissingFileError(f"{name} holds no config.json and no model_final.pth. Give a model's folder.")
    stored = read_json(folder / "config.json")
    require_model_types(stored, name)
    if stored.get("model_type") not in FAMILIES:
        raise not_a_mask_classifier(f"{name} ({stored.get('model_type')})")
    return CONFIG_MAPPING[stored["model_type"]].from_dict(config_for_all_versions(stored))


def load_decoders(name: str, folder: Path, settings: JsonObject, hub: HubOptions) -> PreTrainedModel:
    """A model that was saved without its backbone."""
    fetch_files(name, hub, ["config.json", DECODERS_FILE])
    with missing_packages(name), quiet_transformers():
        return assemble(_read_config(name, folder), folder / DECODERS_FILE, settings["backbone"], hub).eval()


def _load_model(name: str, folder: Path, hub: HubOptions) -> PreTrainedModel:
    try:
        with hub_errors(name), missing_packages(name), quiet_transformers():
            load = partial(
                AutoModelForUniversalSegmentation.from_pretrained,
                name,
                config=_read_config(name, folder),
                revision=hub.revision,
                subfolder=hub.subfolder or "",
                dtype=torch.float32,
                trust_remote_code=False,
                output_loading_info=True,
                **hub.access,
            )
            model, report = resuming(load)
    except RbaError:
        raise
    except (OSError, RuntimeError) as error:
        raise RbaError(f"Cannot load {name}: {first_line(error)}. Fetch the model again.") from error
    # Left as it is, transformers would fill the gaps with random numbers.
    needed = [key for key in report["missing_keys"] if "criterion" not in key and is_stored_by_all_versions(key)]
    if needed:
        raise RbaError(f"{name} lacks the weights {min(needed)}. Use a checkpoint with its segmentation head.")
    require_registered_layers(model, name)
    keep_newer_weights(model, folder / "model.safetensors")
    if Path(name).is_dir():  # Windows cannot save over weights that are still mapped from their file.
        for tensor in (*model.parameters(), *model.buffers()):
            tensor.data = tensor.data.clone()
    return model.eval()
