"""From what the user typed to a list of sources with distinct names."""

import glob
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote, urlsplit

from rba.data.discovery import IMAGE_SUFFIXES, find_files, is_stray
from rba.data.download import is_url
from rba.data.video import VIDEO_SUFFIXES
from rba.files import digest

SUFFIXES = IMAGE_SUFFIXES | VIDEO_SUFFIXES
MAX_NAME_BYTES = 200


@dataclass(frozen=True)
class Source:
    """`location` is an absolute path or a URL; `name` is the relative path that its outputs get."""

    location: str
    name: str

    @property
    def is_video(self) -> bool:
        return not is_url(self.location) and Path(self.location).suffix.lower() in VIDEO_SUFFIXES

    def signature(self) -> list[int] | None:
        """Changes when the file does."""
        if is_url(self.location) or not Path(self.location).exists():
            return None
        status = Path(self.location).stat()
        return [status.st_size, status.st_mtime_ns]


def _expand(text: str, is_output: Callable[[Path], bool]) -> Iterator[tuple[str, str]]:
    if is_url(text):
        last = unquote(urlsplit(text).path.rsplit("/", 1)[-1])
        yield text, re.sub(r"[^\w. -]", "_", last).strip(". ") or "image"
        return
    path = Path(text).expanduser()
    base, matches = path if path.is_dir() else path.parent, [path]
    if not path.exists() and glob.has_magic(text):
        base = next(parent for parent in path.parents if not glob.has_magic(str(parent)))
        found = map(Path, sorted(glob.glob(str(path), recursive=True)))  # noqa: PTH207
        matches = [match for match in found if match.is_dir() or match.suffix.lower() in SUFFIXES]
    for match in matches:
        for file in find_files(match, SUFFIXES, is_output) if match.is_dir() else [match]:
            # A shell's glob arrives as single files, so these are filtered too.
            if not is_stray(file) and not any(map(is_output, file.absolute().parents)):
                yield (
                    str(file.resolve()),
                    "/".join(part for part in file.relative_to(base).parts if part != ".."),
                )


def _shortened(name: str) -> str:
    folder, slash, last = name.rpartition("/")
    if len(last.encode(errors="replace")) <= MAX_NAME_BYTES:
        return name
    return f"{folder}{slash}{last[:40]}~{digest(name)[:8]}{Path(last).suffix[:8]}"


def collect_sources(
    inputs: Iterable[str], is_output: Callable[[Path], bool], earlier: Mapping[str, str]
) -> tuple[list[Source], list[str]]:
    """The sources, and a message for each input that holds none.

    `earlier` has the names that an earlier run gave to locations. They are kept, and never given to another.
    """
    names, taken = dict(earlier), {name.casefold() for name in earlier.values()}
    sources: dict[str, Source] = {}
    problems = []
    for text in inputs:
        found = list(_expand(text, is_output))
        if not found and not Path(text).is_file():
            problems.append(f"{text} holds no image or video. Check the path.")
        for location, name in found:
            if location not in names:
                name = _shortened(name)
                if name.casefold() in taken:  # Some file systems ignore case.
                    name = f"{name.removesuffix(Path(name).suffix)}~{digest(location)[:8]}{Path(name).suffix}"
                names[location] = name
                taken.add(name.casefold())
            sources[location] = Source(location, names[location])
    return list(sources.values()), problems
