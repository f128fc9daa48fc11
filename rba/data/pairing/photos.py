"""Finding the photo that an annotation names, whichever system or server the name comes from."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

from rba.data.pairing.names import loosely
from rba.errors import MissingFileError, RbaError
from rba.media.discovery import find_files, listed

UPLOAD_PREFIX = re.compile("^[0-9a-f]{8}(-|__)")  # Label Studio's


class PhotoFinder:
    """Looks in `folders`, in order, and then by the file's name alone anywhere below `top`."""

    def __init__(self, folders: Iterable[Path], top: Path) -> None:
        self.folders, self.top = [folder for folder in dict.fromkeys(folders) if folder.is_dir()], top

    def find(self, written: str) -> Path | None:
        address = unquote(written.split("?d=")[-1].split("?")[0])
        for text in dict.fromkeys([written, address]):
            parts = text.replace("\\", "/").split("/")
            for start in range(len(parts)):
                for folder in self.folders:
                    if (path := folder / "/".join(parts[start:])).is_file():
                        return path
        name = loosely(re.split(r"[\\/]", address)[-1])
        bare = UPLOAD_PREFIX.sub("", name)
        alike = self._by_name.get(name) or self._by_name.get(bare) or []
        if len(alike) > 1:
            raise RbaError(f"The photo {written} could be {listed(alike)}. Write its path, or remove the others.")
        return alike[0] if alike else None

    def find_all(self, written: Sequence[str], source: Path) -> list[Path]:
        found = {name: self.find(name) for name in written}
        if missing := [name for name, path in found.items() if path is None]:
            raise MissingFileError(
                f"{source} names photos that are missing: {listed(missing)}. Put them in {self.top / 'images'}."
            )
        first: dict[Path | None, str] = {}
        for name, path in found.items():
            if (other := first.setdefault(path, name)) != name:
                raise RbaError(f"{source} names {other} and {name}, but there is only {path}. Restore their folders.")
        return [path for name in written if (path := found[name])]

    @cached_property
    def _by_name(self) -> dict[str, list[Path]]:
        files = defaultdict(list)
        for path in find_files(self.top):
            for name in {loosely(path.name), UPLOAD_PREFIX.sub("", loosely(path.name))}:
                files[name].append(path)
        return files


def frame_names(photos: Sequence[Path]) -> list[str]:
    """Each photo's stem, with as much of its path as it takes to tell them all apart."""
    for depth in range(1, 1 + max((len(path.parts) for path in photos), default=0)):
        names = ["/".join(path.with_suffix("").parts[-depth:]) for path in photos]
        if len(set(names)) == len(set(photos)):
            return names
    return [path.as_posix() for path in photos]
