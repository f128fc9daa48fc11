"""Finding files in folders, and pairing images with masks by name."""

import os
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from rba.errors import RbaError

IMAGE_SUFFIXES = frozenset(
    {".jpg", ".jpeg", ".jfif", ".png", ".webp", ".bmp", ".tif", ".tiff", ".avif", ".heic", ".heif", ".gif"}
    | {".ppm", ".pgm", ".jp2"}
)
STRAY_FOLDERS = ("__MACOSX", "@eaDir", "$RECYCLE.BIN")
STRAY_FILES = (".ds_store", "thumbs.db", "desktop.ini")


def is_stray(file: Path) -> bool:
    return file.name.startswith("._") or file.name.lower() in STRAY_FILES


def find_files(
    folder: Path,
    suffixes: Collection[str] = IMAGE_SUFFIXES,
    skip_folder: Callable[[Path], bool] = lambda folder: False,
) -> list[Path]:
    """Sorted files below `folder`, without hidden files and what operating systems leave behind."""
    found = []
    visited = set()
    for parent, folders, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:  # A link leads in a circle.
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(
            name
            for name in folders
            if not name.startswith(".") and name not in STRAY_FOLDERS and not skip_folder(Path(parent, name))
        )
        paths = (Path(parent, name) for name in names if not name.startswith("."))
        found += [path for path in paths if path.suffix.lower() in suffixes]
    return sorted(found)


def first_folder(root: Path, *candidates: str) -> Path | None:
    return next((root / name for name in candidates if (root / name).is_dir()), None)


def index_by_name(files: Iterable[Path], name_of: Callable[[Path], str]) -> dict[str, Path]:
    index: dict[str, Path] = {}
    for path in files:
        name = name_of(path)
        if index.setdefault(name, path) != path:
            raise RbaError(f"{index[name]} and {path} both stand for the frame {name!r}. Remove one.")
    return index


def index_folder(folder: Path, ending: str = "", suffixes: Collection[str] = IMAGE_SUFFIXES) -> dict[str, Path]:
    """The files whose stem ends in `ending`, by their relative path without it."""
    files = [path for path in find_files(folder, suffixes) if path.stem.endswith(ending)]
    return index_by_name(files, lambda path: path.relative_to(folder).with_suffix("").as_posix().removesuffix(ending))
