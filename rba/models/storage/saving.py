"""Writing a bundle to a folder or to the Hub."""

import logging
import tempfile
from dataclasses import asdict
from pathlib import Path

from safetensors.torch import save_file

from rba.compat import config_for_all_versions
from rba.errors import RbaError
from rba.files import digest, read_json, stamp, write_json, write_text
from rba.json_object import JsonObject
from rba.licences import check_licence
from rba.models.networks.loading_reports import quiet_transformers
from rba.models.networks.parts import fingerprint, weights_fingerprint
from rba.models.networks.weight_sharing import weight_sharing_copy
from rba.models.storage.bundle import (
    FORMAT_VERSION,
    HEADS_FILE,
    SCORERS_FILE,
    SETTINGS_FILE,
    SETTINGS_ID,
    STORED_FIELDS,
    Bundle,
    flatten_states,
)
from rba.models.storage.card import is_generated_card, model_card
from rba.models.storage.heads import body_fingerprint, head_tensors
from rba.models.storage.hub import HubOptions, upload
from rba.models.storage.loading import load_bundle
from rba.models.storage.publishing import is_public, public_origin, without_local_places, without_source_folders

MODEL_FILES = (
    *(SETTINGS_FILE, HEADS_FILE, SCORERS_FILE, "config.json", "preprocessor_config.json"),
    *("model.safetensors", "model-*-of-*.safetensors", "model.safetensors.index.json", "pytorch_model.bin"),
)
PROCESSORS = {
    "mask2former": "Mask2FormerImageProcessor",
    "maskformer": "MaskFormerImageProcessor",
    "eomt": "EomtImageProcessor",
}

logger = logging.getLogger(__name__)


def refuse_to_replace_model(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise RbaError(f"{folder} is a file. Choose a folder for the model.")
    if not overwrite and any(found for pattern in MODEL_FILES for found in folder.glob(pattern)):
        raise RbaError(f"{folder} already holds a model. Choose another folder, or pass --overwrite (overwrite=True).")


def write_settings(bundle: Bundle, folder: Path, **extra: object) -> None:
    stored = {name: getattr(bundle, name) for name in STORED_FIELDS}
    header = stamp(FORMAT_VERSION) | {"second_look": True} if bundle.second_look else stamp(1)
    settings = header | {"preprocessing": asdict(bundle.preprocessing)} | stored | extra
    write_json(folder / SETTINGS_FILE, settings)


def own_folder(bundle: Bundle) -> Path | None:
    """The local folder that the model was loaded from, if it is a saved model's."""
    folder = Path(bundle.name or "")
    return (
        folder if folder.is_absolute() and any((folder / n).is_file() for n in (SETTINGS_FILE, "config.json")) else None
    )


def update_settings(bundle: Bundle) -> None:
    """Store the thresholds in the model's own folder, and leave its weights and other settings alone."""
    folder = own_folder(bundle)
    assert folder is not None
    if not (folder / SETTINGS_FILE).is_file():
        write_settings(bundle, folder)
        return
    write_json(folder / SETTINGS_FILE, read_json(folder / SETTINGS_FILE) | {"thresholds": bundle.thresholds})
    if bundle.card is None:
        write_text(folder / "README.md", model_card(bundle, str(folder), bundle.heads_only, HubOptions()))


def _write_heads(bundle: Bundle, folder: Path) -> JsonObject:
    base = bundle.base or bundle.origin
    if base["name"] is None:
        raise RbaError("Heads need a base model that can be loaded by name. Save the whole model instead.")
    body = body_fingerprint(bundle.model)
    options = HubOptions(base["revision"], base["subfolder"])
    if body != body_fingerprint(load_bundle(base["name"], options).model):
        raise RbaError(f"More than the two heads differs from {base['name']}. Save the whole model instead.")
    save_file(head_tensors(bundle.model), folder / HEADS_FILE)
    return {"base": base, "heads_for": body}


def _write_model(bundle: Bundle, folder: Path) -> JsonObject:
    with quiet_transformers():
        weight_sharing_copy(bundle.model).save_pretrained(folder)  # Saving edits the config.
    preprocessing = bundle.preprocessing
    processor: JsonObject = {"image_mean": preprocessing.mean, "image_std": preprocessing.std}
    if kind := PROCESSORS.get(bundle.model.config.model_type):
        side = preprocessing.window[0] if preprocessing.window else 1024
        size = {"shortest_edge": side, "longest_edge": side if preprocessing.window else 2048}
        processor |= {"image_processor_type": kind, "size": size, "do_pad": bool(preprocessing.window)}
    write_json(folder / "preprocessor_config.json", processor)
    return {}


def _write(bundle: Bundle, folder: Path, name: str, heads_only: bool, hub: HubOptions, public: bool = False) -> None:
    extra = (_write_heads if heads_only else _write_model)(bundle, folder)
    if public:
        bundle = without_local_places(bundle)
        extra |= {"base": public_origin(extra["base"])} if heads_only else {}
    if states := flatten_states(bundle.scorer_states):
        save_file(states, folder / SCORERS_FILE)
    write_text(folder / "README.md", bundle.card or model_card(bundle, name, heads_only, hub))
    write_settings(bundle, folder, **extra)
    if not heads_only:
        config = config_for_all_versions(without_source_folders(read_json(folder / "config.json")))
        save_id = digest(weights_fingerprint(bundle.model), read_json(folder / SETTINGS_FILE), fingerprint(states))
        write_json(folder / "config.json", config | {SETTINGS_ID: save_id})


def save_bundle(bundle: Bundle, folder: Path, *, heads_only: bool = False, overwrite: bool = False) -> None:
    """Everything is written aside first, so a failure leaves what was in `folder`."""
    refuse_to_replace_model(folder, overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial", dir=folder) as scratch:
        _write(bundle, Path(scratch), str(folder), heads_only, HubOptions())
        written = {path.name: path for path in Path(scratch).iterdir()}
        if (folder / "README.md").exists() and not is_generated_card(folder / "README.md"):
            del written["README.md"]
        stale = [old for pattern in MODEL_FILES for old in folder.glob(pattern) if old.name not in written]
        for name, path in written.items():
            path.chmod(0o666 & folder.stat().st_mode)  # safetensors writes files for their owner alone.
            path.replace(folder / name)
        for old in stale:
            old.unlink()


def push_bundle(
    bundle: Bundle, repo_id: str, hub: HubOptions, *, private: bool | None, heads_only: bool, message: str
) -> str:
    check_licence(bundle.license)
    if heads_only and not is_public(bundle.base or bundle.origin):
        logger.warning("These heads belong to a local model. Whoever loads them must pass it as base_model.")
    with tempfile.TemporaryDirectory() as scratch:
        _write(bundle, Path(scratch), repo_id, heads_only, hub, public=True)
        return upload(Path(scratch), repo_id, hub, private=private, message=message, replaces=MODEL_FILES)
