"""What may be said in public about where a model came from. A user's folders may not."""

from dataclasses import replace
from pathlib import Path

from rba.data.public import PUBLIC_SETS
from rba.files import read_json, write_json
from rba.models.storage.bundle import Bundle
from rba.models.storage.detectron2.released import RELEASED
from rba.shipped import SHIPPED_MODELS

PLACE_SETTINGS = ("data", "ordinary", "outliers", "validation", "model", "backbone")
LOCAL = "(local)"


def is_public(origin: dict[str, str | None]) -> bool:
    """Only a model from the Hub has a revision."""
    return origin["revision"] is not None or origin["name"] in (*SHIPPED_MODELS, *RELEASED)


def public_origin(origin: dict[str, str | None]) -> dict[str, str | None]:
    return origin if is_public(origin) else dict.fromkeys(origin)


def without_local_places(bundle: Bundle) -> Bundle:
    """A relative path can look like a Hub name, so a name stays only if it is known to be public."""
    base = public_origin(bundle.base or bundle.origin)
    public = {
        *SHIPPED_MODELS,
        *RELEASED,
        *PUBLIC_SETS,
        base["name"],
        getattr(bundle.model.config, "backbone_name", None),
    }

    def shown(place: object) -> object:
        if isinstance(place, list):
            return list(map(shown, place))
        return LOCAL if isinstance(place, str) and place not in public else place

    training = [
        {key: shown(value) if key in PLACE_SETTINGS else value for key, value in run.items()} for run in bundle.training
    ]
    return replace(bundle, base=base, training=training)


def forget_source_folders(config_file: Path) -> None:
    """`transformers` records where each part's config was loaded from."""

    def cleaned(node: object) -> object:
        if not isinstance(node, dict):
            return node
        return {key: cleaned(value) for key, value in node.items() if key != "_name_or_path"}

    write_json(config_file, cleaned(read_json(config_file)))
