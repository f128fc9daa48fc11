"""From what the user typed to a list of sources with distinct names."""

import glob
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from urllib.parse import unquote, urlsplit

from rba.data.outputs import is_output
from rba.errors import RbaError
from rba.footage.tally import Tally
from rba.media.bags import describe_bag
from rba.media.discovery import IMAGE_SUFFIXES, files_in, find_files, is_stray
from rba.media.download import is_url
from rba.media.video import (
    VIDEO_SUFFIXES,
    SequenceReader,
    VideoReader,
    count_streams,
    is_video,
    name_pattern,
    natural_order,
)
from rba.utils.files import digest

SUFFIXES = IMAGE_SUFFIXES | VIDEO_SUFFIXES
MAX_NAME_BYTES = 200
# As in FFmpeg's frame%04d.jpg.
FRAME_NUMBER = re.compile(r"%[0-9]*d")

Reader = VideoReader | SequenceReader


@dataclass(frozen=True)
class Source:
    """A photo, one stream of a video, or numbered frames.

    Attributes:
        location: An absolute path or a URL. For numbered frames, the pattern of their paths.
        name: The relative path that its outputs get.
        fps: Of numbered frames.
        files: Their names, in order.
    """

    location: str
    name: str
    stream: int = 0
    fps: float | None = None
    files: tuple[str, ...] = field(default=(), compare=False)

    @property
    def is_video(self) -> bool:
        return bool(self.files) or (not is_url(self.location) and is_video(Path(self.location)))

    def open(self) -> Reader:
        path = Path(self.location)
        return SequenceReader(path.parent, self.files, self.fps) if self.fps else VideoReader(path, self.stream)

    def file_at(self, time: float) -> str | None:
        """The name of the numbered frame that begins at this time."""
        return self.files[round(time * self.fps)] if self.fps else None

    def streams(self) -> list["Source"]:
        """A dashcam may keep its front and rear camera in one file."""
        count = count_streams(Path(self.location)) if self.is_video and not self.files else 1
        return [self, *(replace(self, name=f"{self.name}~track{n + 1}", stream=n) for n in range(1, count))]

    def signature(self) -> list[int] | None:
        """Changes when the file does."""
        paths = [Path(self.location).with_name(name) for name in self.files] or [Path(self.location)]
        if is_url(self.location) or not (found := [path.stat() for path in paths if path.exists()]):
            return None
        return [sum(status.st_size for status in found), max(status.st_mtime_ns for status in found)]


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
    if not path.exists() and FRAME_NUMBER.search(path.name):
        pattern = name_pattern(path.with_name(FRAME_NUMBER.sub("0", path.name)))
        matches = [file for file in files_in(base, SUFFIXES) if name_pattern(file) == pattern]
    elif not path.exists() and glob.has_magic(text):
        base = next(parent for parent in path.parents if not glob.has_magic(str(parent)))
        matches = []
        for match in map(Path, sorted(glob.glob(str(path), recursive=True))):  # noqa: PTH207
            (matches.append if match.is_dir() or match.suffix.lower() in SUFFIXES else skip)(match)
    for match in matches:
        for file in find_files(match, SUFFIXES, is_output, skip) if match.is_dir() else [match]:
            # A shell's glob arrives as single files, so these are filtered too.
            if is_stray(file) or _is_own(file) or describe_bag(file):
                skip(file)
            else:
                yield str(file.resolve()), "/".join(part for part in file.relative_to(base).parts if part != "..")


def _shortened(name: str) -> str:
    folder, slash, last = name.rpartition("/")
    if len(last.encode(errors="replace")) <= MAX_NAME_BYTES:
        return name
    return f"{folder}{slash}{last[:40]}~{digest(name)[:8]}{Path(last).suffix[:8]}"


def numbered_series(locations: Iterable[str]) -> dict[Path, list[str]]:
    """For each pattern that several images share, their names in order."""
    series = defaultdict(list)
    for path in (Path(location) for location in locations if not is_url(location)):
        if path.suffix.lower() in IMAGE_SUFFIXES:
            series[name_pattern(path)].append(path.name)
    return {pattern: sorted(names, key=natural_order) for pattern, names in series.items() if len(names) > 1}


def collect_sources(
    inputs: Iterable[str], earlier: Mapping[str, str], fps: float | None = None
) -> tuple[list[Source], Tally]:
    """A source for each file, and a tally that begins with what is skipped and each input that holds nothing.

    `earlier` has the names that an earlier run gave to locations. They are kept, and never given to another.
    With `fps`, each series of numbered images is one source.
    """
    tally, wanted = Tally(), dict[str, str]()
    for text in inputs:
        skipped: set[str] = set()
        found = list(_expand(text, skipped))
        advice = {location: line for location in skipped if (line := describe_bag(Path(location)))}
        if not found and not advice and not Path(text).is_file():
            tally.failed[text] = f"{text} holds no image or video. Check the path."
        tally.skipped |= skipped
        tally.advice |= advice
        for location, name in found:
            wanted.setdefault(location, name)
    tally.skipped -= wanted.keys()
    series = {str(pattern): tuple(files) for pattern, files in numbered_series(wanted if fps else ()).items()}
    for location, files in series.items():
        first, *_ = [wanted.pop(str(Path(location).with_name(file))) for file in files]
        wanted[location] = str(PurePosixPath(first).with_name(Path(location).name))
    names, taken = dict(earlier), {name.casefold() for name in earlier.values()}
    for location in (location for location in wanted if location not in names):
        name = _shortened(wanted[location])
        if name.casefold() in taken:  # Some file systems ignore case.
            name = f"{name.removesuffix(Path(name).suffix)}~{digest(location)[:8]}{Path(name).suffix}"
        names[location] = name
        taken.add(name.casefold())
    tally.given = set(wanted)
    return [Source(x, names[x], 0, fps if x in series else None, series.get(x, ())) for x in wanted], tally


def require_sources(inputs: Iterable[str], earlier: Mapping[str, str], fps: float | None) -> tuple[list[Source], Tally]:
    sources, tally = collect_sources(inputs, earlier, fps)
    if not sources and tally.advice:
        raise RbaError(min(tally.advice.values()))
    if not sources:
        problem = next(
            iter(tally.failed.values()), "These are rba's own outputs or stray files. Pass photos or videos."
        )
        if tally.failed and tally.skipped:
            problem += f" It holds other files, such as {min(tally.skipped)}. To try one, give its own path."
        raise RbaError(problem)
    return sources, tally
