"""Mapillary Vistas 1.2 and 2.0. The classes come from the dataset's own config file."""

from pathlib import Path

from rba.data.discovery import first_folder, index_folder
from rba.data.frames import FrameSet, pair_by_name
from rba.data.labels import VOID
from rba.data.layouts.base import CLASS_LAYOUTS
from rba.errors import RbaError
from rba.files import read_json

SPLITS = {"train": "training", "val": "validation"}
VERSIONS = {"v1.2/labels": "config_v1.2.json", "labels": "config.json", "v2.0/labels": "config_v2.0.json"}


@CLASS_LAYOUTS.register("mapillary")
def mapillary(root: Path, split: str | None) -> FrameSet | None:
    folder = first_folder(root, SPLITS.get(split or "train", split or ""))
    if folder is None:
        return None
    for masks, config in VERSIONS.items():
        if (folder / masks).is_dir() and (root / config).is_file():
            try:
                labels = read_json(root / config)["labels"]
                known = {value: label["readable"] for value, label in enumerate(labels) if label["evaluate"]}
            except (KeyError, TypeError) as error:
                raise RbaError(f"{root / config} is not Mapillary's list of labels. Restore it.") from error
            meanings = dict.fromkeys(range(len(labels)), VOID) | {value: i for i, value in enumerate(known)}
            frames = pair_by_name(index_folder(folder / "images"), index_folder(folder / masks))
            return FrameSet("Mapillary Vistas", frames, meanings, f"the ids of {config}", list(known.values()))
    return None
