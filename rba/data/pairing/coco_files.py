"""Where tools put COCO's JSON, and its photos."""

import re
from pathlib import Path

from rba.data.pairing.folders import NESTED, with_nested
from rba.data.pairing.photos import PhotoFinder
from rba.data.pairing.splits import WHOLE, role_of
from rba.media.discovery import children, files_in
from rba.utils.files import peek

OTHER_TASKS = ("captions_", "person_keypoints_", "image_info_", "panoptic_", "labels_", "stuff_")
JSON_FOLDERS = ("annotations", "annotation", "ann", "labels")
PEEKED = 1 << 16


def is_coco(path: Path) -> bool:
    """Judged by the start, since a file can be hundreds of megabytes."""
    start = peek(path, PEEKED)
    lists = re.findall(r'"(images|annotations|categories)"\s*:\s*\[', start)
    if start.lstrip().startswith("[") or not lists:
        return False
    return len(set(lists)) > 1 or (path.stat().st_size > PEEKED and any(key in start for key in ('"id"', '"image_id"')))


def find_coco_files(root: Path) -> list[Path]:
    """In `root`, in its folders, and in their `annotations`."""
    tops = [each for top in (root, *children(root)) for each in with_nested(top)]
    folders = tops + [each for top in tops[1:] for each in children(top) if each.name.lower() in JSON_FOLDERS]
    found = [path for folder in folders for path in files_in(folder, [".json"]) if is_coco(path)]
    return [path for path in found if not path.name.startswith(OTHER_TASKS) or _is_alone(path, found)]


def _is_alone(path: Path, found: list[Path]) -> bool:
    return path.name.startswith(("stuff_", "labels_")) and all(each.name.startswith(OTHER_TASKS) for each in found)


def _split_in_name(path: Path) -> str:
    if path.stem.startswith("instances_"):
        return path.stem.removeprefix("instances_")
    return next((part for part in re.split(r"[\W_]", path.stem) if role_of(part)), WHOLE)


def split_of(path: Path, root: Path) -> str:
    folders = [part for part in path.relative_to(root).parts[:-1] if part.lower() not in JSON_FOLDERS]
    if folders[1:] and folders[0] == NESTED:  # It is a part of the dataset in `root`.
        folders = []
    return folders[0] if folders and (role_of(folders[0]) or not _split_in_name(path)) else _split_in_name(path)


def photo_finder(path: Path) -> PhotoFinder:
    here, split = path.parent, _split_in_name(path) or path.stem
    is_inner = here.resolve().name.lower() in JSON_FOLDERS
    above = here.parent if here.name not in ("", "..") else here / ".."
    # Beside a JSON that has the folder to itself, the photos there come before those of other splits.
    own = [here / split, here / "images" / split, here / "images", here / "data", here / "img", here]
    outer = [above / split, above / "images" / split, above / "images", above / "data", above / "img", above]
    return PhotoFinder(outer[:2] + own + outer[2:] if is_inner else own + outer, above if is_inner else here)
