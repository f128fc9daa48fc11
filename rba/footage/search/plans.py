"""How a photo, or a stretch of a recording, is sampled."""

from dataclasses import asdict, dataclass

from rba.footage.inputs import Source
from rba.media.borders import PictureArea
from rba.utils.files import digest
from rba.utils.json_object import JsonObject


@dataclass(frozen=True)
class Segment:
    """One source of a plan, which begins `start` seconds into it. A photo has no duration."""

    source: Source
    signature: list[int] | None
    start: float = 0.0
    duration: float = 0.0

    def to_json(self) -> JsonObject:
        source = dict(vars(self.source))
        return vars(self) | {"source": {"track": source.pop("stream")} | source}

    @classmethod
    def from_json(cls, stored: JsonObject) -> "Segment":
        kept = stored["source"]
        source = Source(kept["location"], kept["name"], kept["track"], kept.get("fps"), tuple(kept.get("files", ())))
        return cls(source, stored["signature"], stored.get("start", 0.0), stored["duration"] or 0.0)


@dataclass(frozen=True, eq=False)
class Plan:
    """Video is sampled at the middles of `samples` equal spans, which are dealt into `chunks`.

    Attributes:
        segments: One, or several short files that follow each other.
        area: Where the picture lies in the frames. None stands for all of them.
        follows: The `identity` of the plan that this one continues, in a recording of several.
    """

    segments: tuple[Segment, ...]
    samples: int = 1
    chunks: int = 1
    area: PictureArea | None = None
    follows: str | None = None

    @property
    def source(self) -> Source:
        return self.segments[0].source

    @property
    def locations(self) -> list[str]:
        return [segment.source.location for segment in self.segments]

    @property
    def identity(self) -> str:
        return digest(self.source.location, self.source.stream, self.segments[-1].signature)

    @property
    def duration(self) -> float:
        return self.segments[-1].start + self.segments[-1].duration

    @property
    def is_photo(self) -> bool:
        return not self.duration

    @property
    def spacing(self) -> float:
        return self.duration / self.samples

    def times(self, chunk: int) -> list[float]:
        first, stop = (number * self.samples // self.chunks for number in (chunk, chunk + 1))
        return [(sample + 0.5) * self.spacing for sample in range(first, stop)]

    def segment_at(self, time: float) -> Segment:
        # Frames are timed to the millisecond.
        return next((each for each in reversed(self.segments) if each.start <= time + 0.0005), self.segments[0])

    def to_json(self) -> JsonObject:
        stored = {"segments": [each.to_json() for each in self.segments], "samples": self.samples, "parts": self.chunks}
        return stored | {"area": self.area and asdict(self.area), "follows": self.follows}

    @classmethod
    def from_json(cls, stored: JsonObject) -> "Plan":
        """In format version 1, a plan has the fields of its only segment."""
        if area := stored.get("area"):
            area = PictureArea(tuple(area["size"]), tuple(area["box"]), tuple(map(tuple, area["outline"])))
        segments = tuple(map(Segment.from_json, stored.get("segments", [stored])))
        return cls(segments, stored["samples"], stored["parts"], area, stored.get("follows"))
