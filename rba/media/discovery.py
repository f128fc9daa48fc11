"""Finding files in folders."""

import os
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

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
    left_out: Callable[[Path], object] | None = None,
) -> list[Path]:
    """Sorted files below `folder`, without hidden files and what operating systems leave behind.

    `left_out` is told of every other file, and of each folder that is not entered or cannot be read.
    """
    found = []
    visited = set()
    unreadable = None if left_out is None else lambda error: left_out(Path(error.filename))
    for parent, folders, names in os.walk(folder, onerror=unreadable, followlinks=True):
        if (real := os.path.realpath(parent)) in visited:  # A link leads in a circle.
            folders.clear()
            continue
        visited.add(real)
        entries = [*folders, *names]
        folders[:] = sorted(
            name
            for name in folders
            if not name.startswith(".") and name not in STRAY_FOLDERS and not skip_folder(Path(parent, name))
        )
        paths = (Path(parent, name) for name in names if not name.startswith("."))
        own = [path for path in paths if path.suffix.lower() in suffixes]
        found += own
        if left_out is not None:
            for name in set(entries).difference(folders, (path.name for path in own)):
                left_out(Path(parent, name))
    return sorted(found)


def children(folder: Path) -> list[Path]:
    """The sorted folders directly in `folder`, without hidden and stray ones."""
    try:
        with os.scandir(folder) as entries:
            names = [entry.name for entry in entries if entry.is_dir()]
    except OSError:
        return []
    return [folder / name for name in sorted(names) if not name.startswith(".") and name not in STRAY_FOLDERS]


def files_in(folder: Path, suffixes: Collection[str] = IMAGE_SUFFIXES) -> list[Path]:
    """`find_files` without the folders below."""
    return find_files(folder, suffixes, lambda inner: True)


def holds_files(folder: Path, suffixes: Collection[str] = IMAGE_SUFFIXES) -> bool:
    """Whether `find_files` would find any, without listing them all."""
    names = (name for _, _, names in os.walk(folder) for name in names if not name.startswith("."))
    return any(Path(name).suffix.lower() in suffixes for name in names) or bool(find_files(folder, suffixes))


def first_folder(root: Path, *candidates: str) -> Path | None:
    """The first of these relative paths that is a folder, in any case of letters."""
    for candidate in candidates:
        folder: Path | None = root
        for part in Path(candidate).parts:
            if folder is not None and (folder / part).is_dir():
                folder = folder / part
            elif folder is not None:
                folder = next((each for each in children(folder) if each.name.lower() == part.lower()), None)
        if folder is not None and folder.is_dir():
            return folder
    return None


def listed(items: Iterable[object], most: int = 50) -> str:
    """For a message: "a, b and c", or "a, b and 7 more"."""
    words = [str(item) for item in items]
    if len(words) > most:
        words[most:] = [f"{len(words) - most} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
