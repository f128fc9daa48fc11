"""The file of marks that the review page saves, and the frames that it names."""

import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from rba.data.outputs import SEARCH
from rba.errors import MissingFileError, RbaError
from rba.media.download import is_url
from rba.media.images import load_image, resize
from rba.media.video import VideoReader
from rba.utils.files import check_stamp, read_json
from rba.utils.json_object import JsonObject

FORMAT_VERSION = 2
MARKS_FILE = "marks.json"
MARKS = ("strange", "ordinary")
# In seconds. A frame further from the recorded time is another frame.
SAME_FRAME = 0.005

Box = tuple[int, int, int, int]


@dataclass(frozen=True)
class Footage:
    """A photo, one stream of a video, or numbered frames, as they were when they were searched.

    Attributes:
        size: (H, W).
        files: Of numbered frames, whose `source` is a pattern: the name of the file for each time that is known.
    """

    source: str
    stream: int | None
    size: tuple[int, int]
    source_bytes: int | None = None
    files: dict[float, str] = field(default_factory=dict, compare=False)

    def _changed(self) -> RbaError:
        return RbaError(f"{self.source} is not as it was when it was searched. Restore it, or search it again.")

    def frames(self, times: Iterable[float | None]) -> Iterator[tuple[float | None, np.ndarray]]:
        """The frames at these times, in rising order. A photo's time is None."""
        path = Path(self.source)
        if self.files:
            for time in sorted({time for time in times if time is not None}):
                yield time, resize(load_image(path.with_name(self.files[time])), self.size)
            return
        if not is_url(self.source):
            if not path.is_file():
                raise MissingFileError(f"There is no file {path} any more. Put it back, or search it where it is now.")
            if self.source_bytes not in (None, path.stat().st_size):  # Dashcams use their names again.
                raise self._changed()
        if self.stream is None:
            if (image := load_image(self.source)).shape[:2] != self.size:
                raise self._changed()
            yield None, image
            return
        with closing(VideoReader(path, self.stream)) as reader:
            for time in sorted({time for time in times if time is not None}):
                if (frame := reader.at(time)) is None or abs(frame.time - time) > SAME_FRAME:
                    raise self._changed()
                yield time, resize(frame.pixels(), self.size)


@dataclass(frozen=True, eq=False)
class MarkedEvent:
    """`boxes` has its place at each time that is known, and `time` is that of `mask`. `mark` may be None."""

    mark: str | None
    name: str
    footage: Footage
    time: float | None
    mask: JsonObject
    score: float
    span: tuple[float, float] | None
    boxes: Mapping[float | None, Box]

    def box_at(self, time: float | None) -> Box | None:
        """Between two known places, the box around both. None while it is not in view."""
        if time in self.boxes or time is None or self.span is None:
            return self.boxes.get(time)
        if not self.span[0] <= time <= self.span[1]:
            return None
        known = sorted(each for each in self.boxes if each is not None)
        after = int(np.searchsorted(known, time))
        x0, y0, x1, y1 = zip(*(self.boxes[each] for each in known[max(0, after - 1) : after + 1]), strict=True)
        return min(x0), min(y0), max(x1), max(y1)


def _number(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{value!r} is no number")
    return value


def _box(values: Iterable[object], size: tuple[int, int]) -> Box:
    x0, y0, x1, y1 = (round(_number(value)) for value in values)
    if not (0 <= x0 < x1 <= size[1] and 0 <= y0 < y1 <= size[0]):
        raise ValueError(f"the box {[x0, y0, x1, y1]} does not lie in the frame")
    return x0, y0, x1, y1


def _located(span: JsonObject, stream: int | None, size: tuple[int, int], known: dict[Footage, Footage]) -> Footage:
    """The events of one source share its `Footage`, and so the names of its numbered frames."""
    footage = Footage(str(span["source"]), stream, size, span["source_bytes"])
    footage = known.setdefault(footage, footage)
    for seen in (seen for seen in (span, *span["sightings"]) if seen.get("file") is not None):
        if Path(seen["file"]).name != seen["file"] or not seen["file"]:
            raise ValueError(f"{seen['file']!r} is no file's name")
        footage.files[_number(seen["time"])] = seen["file"]
    return footage


def _events(stored: JsonObject, known: dict[Footage, Footage]) -> Iterator[MarkedEvent]:
    """The event, and then without a mark what the other files of its recording show of it."""
    if stored["mark"] not in (*MARKS, None):
        raise ValueError(f"the mark {stored['mark']!r} is neither 'strange' nor 'ordinary'")
    size = round(_number(stored["height"])), round(_number(stored["width"]))
    if stored["mask"]["size"] != list(size) or not isinstance(stored["mask"]["counts"], str):
        raise ValueError("its mask does not fit the frame")
    time, stream = (
        (None, None) if stored["time"] is None else (_number(stored["time"]), round(_number(stored["track"])))
    )

    def part(span: JsonObject) -> MarkedEvent:
        boxes: dict[float | None, Box] = {_number(each["time"]): _box(each["box"], size) for each in span["sightings"]}
        times = None if time is None else (_number(span["start"]), _number(span["end"]))
        footage = _located(span, stream, size, known)
        return MarkedEvent(None, str(span["name"]), footage, None, stored["mask"], stored["score"], times, boxes)

    own = part(stored)
    yield replace(own, mark=stored["mark"], time=time, boxes={**own.boxes, time: _box(stored["box"], size)})
    yield from (part(span) for span in stored.get("spans", ()) if span["source"] != stored["source"])


def names_marks(path: Path) -> bool:
    return path.suffix.lower() in (".json", ".jsonl") or SEARCH.is_in(path)


def read_marks(path: Path, needed: str) -> list[MarkedEvent]:
    """From the file, or from a search's folder that holds it. Some event must have the mark `needed`."""
    advice = f"Mark events in the search's report.html, and press 'Save marks' to get {MARKS_FILE}."
    path = path / MARKS_FILE if path.is_dir() else path
    if not path.is_file():
        raise MissingFileError(f"There is no file {path}. {advice}")
    content = {} if path.suffix.lower() == ".jsonl" else read_json(path)
    if not isinstance(content.get("events"), list):
        raise RbaError(f"{path} holds no marks. {advice}")
    check_stamp(content, FORMAT_VERSION, path)
    events: list[MarkedEvent] = []
    known: dict[Footage, Footage] = {}
    for number, stored in enumerate(content["events"], 1):
        try:
            events += _events(stored, known)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            problem = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise RbaError(f"Event {number} in {path} cannot be read: {problem}. Save the marks again.") from error
    if not any(event.mark == needed for event in events):
        raise RbaError(f"No event in {path} is marked {needed}. {advice}")
    return events
