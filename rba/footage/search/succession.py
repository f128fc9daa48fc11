"""Which files follow each other. A dashcam cuts a drive into files of a minute or so."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from rba.footage.inputs import Source
from rba.footage.search.detection.scenery import is_same_scene, texture
from rba.media.borders import PictureArea, find_picture
from rba.media.video import name_pattern, natural_order, no_frames

# Borders are found in the first and the last frame, and in one between for each so many seconds, up to a limit.
PROBE_SECONDS, MOST_PROBES = 30, 6


@dataclass(frozen=True, eq=False)
class Probe:
    """What planning must know of a video.

    Attributes:
        recorded: When, in seconds since 1970, by its own tag or else by the file system.
        first: The texture of its first picture.
        last: That of its last, unless it cannot be read.
    """

    source: Source
    signature: list[int] | None
    duration: float
    period: float
    area: PictureArea
    recorded: float
    first: np.ndarray
    last: np.ndarray | None


def probe(source: Source) -> Probe:
    signature = source.signature()
    with closing(source.open()) as reader:
        duration, period, recorded = reader.duration(), reader.period, reader.recorded
    count = 2 + min(MOST_PROBES, int(duration / PROBE_SECONDS))
    with closing(source.open()) as reader:
        frames = [reader.at(time) for time in np.linspace(0, max(0, duration - period / 2), count).tolist()]
    if frames[0] is None:
        raise no_frames(source.location)
    images = [frame.pixels(frames[0].size) for frame in frames if frame]
    area = find_picture(images)
    first, last = (texture(area.cut(image)) for image in (images[0], images[-1]))
    recorded = recorded or (signature[1] / 1e9 if signature else 0)
    return Probe(source, signature, duration, period, area, recorded, first, last if frames[-1] else None)


def _neighbours(probes: Sequence[Probe]) -> Iterator[tuple[Probe, Probe]]:
    """Pairs of one folder and frame size that are next to each other: in a series of names, by time, or by name."""

    def by_name(each: Probe) -> tuple[list[str | int], str]:
        return natural_order(each.source.location)

    def groups(place: Callable[[Path], Path]) -> Iterator[list[Probe]]:
        found = defaultdict(list)
        for each in sorted(probes, key=by_name):
            if not each.source.files:
                found[place(Path(each.source.location)), each.source.stream, each.area.size].append(each)
        yield from found.values()

    for series in groups(name_pattern):
        yield from pairwise(series)
    for folder in groups(lambda path: path.parent):
        yield from pairwise(sorted(folder, key=lambda each: each.recorded))
        yield from pairwise(folder)


def successions(probes: Sequence[Probe], planned: Sequence[Probe]) -> list[list[Probe]]:
    """All probes in runs that follow each other. One of `planned` can only begin a run."""
    runs, begun = {each: [each] for each in (*planned, *probes)}, set(planned)
    for earlier, later in _neighbours(list(runs)):
        run, rest = runs[earlier], runs[later]
        is_open = run is not rest and run[-1] is earlier and rest[0] is later and later not in begun
        if is_open and earlier.last is not None and is_same_scene(earlier.last, later.first):
            run += rest
            runs |= dict.fromkeys(rest, run)
    return [run for each, run in runs.items() if run[0] is each]
