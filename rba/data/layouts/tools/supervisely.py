"""Supervisely's masks: `DATASET/img` and `DATASET/masks_machine`, which counts the project's classes from 1."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from rba.data.frames import FrameSet
from rba.data.layouts.base import Splits, layout
from rba.data.naming.class_lists import find_class_lists
from rba.data.naming.legend import Legend, numbered
from rba.data.naming.standard import MODEL_FROM_ONE
from rba.data.pairing.names import index_folder, index_masks, pair_by_name
from rba.data.pairing.splits import WHOLE, role_of
from rba.errors import RbaError
from rba.media.discovery import children
from rba.utils.files import read_json


def _legend(project: Path) -> Legend:
    if lists := find_class_lists([project]):
        return lists[0]
    if not (meta := project / "meta.json").is_file():
        return MODEL_FROM_ONE
    try:
        titles = [str(each["title"]) for each in read_json(meta)["classes"]]
    except (KeyError, TypeError) as error:
        raise RbaError(f"{meta} is not Supervisely's list of classes. Restore it.") from error
    return Legend(numbered(titles, 1), str(meta)) if titles else MODEL_FROM_ONE


def _read(datasets: list[Path]) -> FrameSet:
    frames = []
    for folder in datasets:
        images, prefix = index_folder(folder / "img"), f"{folder.name}/" if len(datasets) > 1 else ""
        paired = pair_by_name(images, index_masks(folder / "masks_machine", images))
        frames += [replace(frame, name=prefix + frame.name) for frame in paired]
    return FrameSet("Supervisely", frames, legend=_legend(datasets[0].resolve().parent))


@layout("supervisely")
def supervisely(root: Path) -> Splits:
    datasets = [folder for folder in (root, *children(root)) if (folder / "masks_machine").is_dir()]
    if datasets and not any(role_of(folder.name) for folder in datasets if folder != root):
        yield WHOLE, partial(_read, datasets)
    yield from ((folder.name, partial(_read, [folder])) for folder in datasets if folder != root)
