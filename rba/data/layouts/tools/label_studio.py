"""Label Studio's brush export: a PNG or `.npy` for each stroke, named by its task and its label.

Those names do not say which photo a task shows. The project's JSON or CSV export does.
"""

import csv
import io
import re
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np

from rba.data.decoding.drawings import Drawing, Size
from rba.data.decoding.frame import Frame
from rba.data.decoding.rasters import read_raster
from rba.data.decoding.values import look_of
from rba.data.frames import FrameSet, file_signature
from rba.data.layouts.base import Splits, layout
from rba.data.naming.class_lists import legend_of_names
from rba.data.pairing.photos import PhotoFinder, frame_names
from rba.data.pairing.splits import role_of, split_folders
from rba.errors import RbaError
from rba.media.discovery import IMAGE_SUFFIXES, children, find_files, listed
from rba.utils.files import digest, read_json_value, read_text

STROKE = re.compile(r"task-(?P<task>\d+)-annotation-(?P<annotation>\d+)-by-[^-]*-[^-]+-(?P<label>.+)-\d+")


def _covered(path: Path, size: Size) -> np.ndarray:
    """A stroke holds its opacity, which fades at the edge."""
    raster = read_raster(path, str(path))
    if raster.shape != size:
        raise RbaError(f"{path} is not {size[1]}×{size[0]} like its photo. Export it again.")
    strength = np.array([min(max(look_of(swatch) or (255,)), swatch.alpha) for swatch in raster.swatches])
    return raster.paint(2 * strength > strength.max())


def _rows(path: Path) -> list[dict[str, str]]:
    text = read_text(path)
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # One cell holds all of a task's strokes.
    return list(csv.DictReader(io.StringIO(text)))


def _photos_of_tasks(root: Path) -> dict[str, str]:
    photos = {}
    for path in find_files(root, (".json", ".csv")):
        tasks = read_json_value(path) if path.suffix.lower() == ".json" else _rows(path)
        for task in tasks if isinstance(tasks, list) else []:
            if isinstance(task, dict) and isinstance(fields := task.get("data", task), dict):
                texts = [text for text in fields.values() if isinstance(text, str)]
                if named := [text for text in texts if any(suffix in text.lower() for suffix in IMAGE_SUFFIXES)]:
                    photos[str(task.get("id")).removesuffix(".0")] = named[0]
    own = [path for path in find_files(root) if re.fullmatch(r"task-\d+", path.stem)]
    return {path.stem.removeprefix("task-"): str(path.relative_to(root)) for path in own} | photos


def _read(root: Path, files: list[Path]) -> FrameSet:
    tasks = defaultdict(list)
    for stem, path in {path.stem: path for path in files}.items():
        if match := STROKE.fullmatch(stem):
            tasks[match["task"]].append((int(match["annotation"]), match["label"], path))
    named = _photos_of_tasks(root)
    if unknown := sorted(tasks.keys() - named.keys(), key=int):
        raise RbaError(
            f"Label Studio's masks do not say which photos the tasks {listed(unknown)} show. Export the project as "
            f"JSON-MIN too, and put that file and the photos in {root}."
        )
    photos = PhotoFinder([root / "images", root], root).find_all([named[task] for task in tasks], root)
    legend = legend_of_names({label for strokes in tasks.values() for _, label, _ in strokes}, root, "file names")
    values, frames = {entry.name: entry.value for entry in legend.entries}, []
    for name, photo, strokes in zip(frame_names(photos), photos, tasks.values(), strict=True):
        latest = [(values[label], path) for annotation, label, path in strokes if annotation == max(strokes)[0]]
        shapes = [(value, partial(_covered, path)) for value, path in latest]
        signature = digest([(value, file_signature(path)) for value, path in latest])
        frames.append(Frame(name, photo, Drawing(str(latest[0][1]), shapes, signature, is_upright=True)))
    return FrameSet("Label Studio", sorted(frames, key=lambda frame: frame.name), legend=legend, is_named=True)


def _strokes(folder: Path) -> list[Path]:
    folders = [folder, *(each for each in children(folder) if not role_of(each.name))]
    files = (path for each in folders for path in sorted(each.glob("task-*-annotation-*")))
    return [path for path in files if path.suffix.lower() in (".png", ".npy") and STROKE.fullmatch(path.stem)]


@layout("label_studio")
def label_studio(root: Path) -> Splits:
    for split, folder in split_folders(root, only_roles=True):
        if files := _strokes(folder):
            yield split, partial(_read, folder, files)
