"""From what the user typed to a list of sources with distinct names."""

import glob
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import unquote, urlsplit

from rba.data.outputs import is_output
from rba.errors import RbaError
from rba.footage.tally import Tally
from rba.media.discovery import IMAGE_SUFFIXES, find_files, is_stray
from rba.media.download import is_url
from rba.media.video import VIDEO_SUFFIXES, count_streams, is_video
from rba.utils.files import digest

SUFFIXES = IMAGE_SUFFIXES | VIDEO_SUFFIXES
MAX_NAME_BYTES = 200


@dataclass(frozen=True)
class Source:
    """A photo, or one stream of a video.

    `location` is an absolute path or a URL; `name` is the relative path that its outputs get.
    """

    location: str
    name: str
    stream: int = 0

    @property
    def is_video(self) -> bool:
        return not is_url(self.location) and is_video(Path(self.location))

    def streams(self) -> list["Source"]:
        """A dashcam may keep its front and rear camera in one file."""
        count = count_streams(Path(self.location)) if self.is_video else 1
        return [self, *(replace(self, name=f"{self.name}~track{n + 1}", stream=n) for n in range(1, count))]

    def signature(self) -> list[int] | None:
        """Changes when the file does."""
        if is_url(self.location) or not Path(self.location).exists():
            return None
        status = Path(self.location).stat()
        return [status.st_size, status.st_mtime_ns]


def _is_own(path: Path) -> bool:
    return any(map(is_output, (path.absolute(), *path.absolute().parents)))


def _expand(text: str, skipped: set[str]) -> Iterator[tuple[str, str]]:
    def skip(path: Path) -> None:
        if not _is_own(path):
            skipped.add(str(path.resolve()))

    if is_url(text):
        last = unquote(urlsplit(text).path.rsplit("/", 1)[-1])
        yield text, re.sub(r"[^\w. -]", "_", last).strip(". ") or "image"
        return
    path = Path(text).expanduser()
    base, matches = path if path.is_dir() else path.parent, [path]
    if not path.exists() and glob.has_magic(text):
        base = next(parent for parent in path.parents if not glob.has_magic(str(parent)))
        matches = []
        for match in map(Path, sorted(glob.glob(str(path), recursive=True))):  # noqa: PTH207
            (matches.append if match.is_dir() or match.suffix.lower() in SUFFIXES else skip)(match)
    for match in matches:
        for file in find_files(match, SUFFIXES, is_output, skip) if match.is_dir() else [match]:
            # A shell's glob arrives as single files, so these are filtered too.
            if is_stray(file) or _is_own(file):
                skip(file)
            else:
                yield str(file.resolve()), "/".join(part for part in file.relative_to(base).parts if part != "..")


def _shortened(name: str) -> str:
    folder, slash, last = name.rpartition("/")
    if len(last.encode(errors="replace")) <= MAX_NAME_BYTES:
        return name
    return f"{folder}{slash}{last[:40]}~{digest(name)[:8]}{Path(last).suffix[:8]}"


def collect_sources(inputs: Iterable[str], earlier: Mapping[str, str]) -> tuple[list[Source], Tally]:
    """A source for each file, and a tally that begins with what is skipped and each input that holds nothing.

    `earlier` has the names that an earlier run gave to locations. They are kept, and never given to another.
    """
    names, taken = dict(earlier), {name.casefold() for name in earlier.values()}
    sources: dict[str, Source] = {}
    tally = Tally()
    for text in inputs:
        found = list(_expand(text, tally.skipped))
        if not found and not Path(text).is_file():
            tally.failed[text] = f"{text} holds no image or video. Check the path."
        for location, name in found:
            if location not in names:
                name = _shortened(name)
                if name.casefold() in taken:  # Some file systems ignore case.
                    name = f"{name.removesuffix(Path(name).suffix)}~{digest(location)[:8]}{Path(name).suffix}"
                names[location] = name
                taken.add(name.casefold())
            sources[location] = Source(location, names[location])
    tally.given, tally.skipped = set(sources), tally.skipped - sources.keys()
    return list(sources.values()), tally


def require_sources(inputs: Iterable[str], earlier: Mapping[str, str]) -> tuple[list[Source], Tally]:
    sources, tally = collect_sources(inputs, earlier)
    if not sources:
        problem = next(
            iter(tally.failed.values()), "These are rba's own outputs or stray files. Pass photos or videos."
        )
        others = f" It holds other files, such as {min(tally.skipped)}. To try one, give its own path."
        raise RbaError(problem + (others if tally.failed and tally.skipped else ""))
    return sources, tally
