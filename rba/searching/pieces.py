"""What a search keeps of each photo and each stretch of video. Events are made from these alone."""

import base64
from dataclasses import asdict, dataclass, field, replace
from typing import Literal

import numpy as np

from rba.scanning.inputs import Source
from rba.searching.sightings import Sighting, unit
from rba.utils.json_object import JsonObject

# Where a thing stays while the scenery passes, or that it is a flat strip before a camera that stands still.
Fixing = Literal["edge", "middle", "strip"]


def _packed(appearance: np.ndarray) -> str:
    levels = np.rint(appearance * 127 / max(float(np.abs(appearance).max()), 1e-12))
    return base64.b64encode(levels.astype(np.int8).tobytes()).decode()


def _unpacked(text: str) -> np.ndarray:
    return unit(np.frombuffer(base64.b64decode(text), np.int8).astype(np.float32))


def _to_json(sighting: Sighting) -> JsonObject:
    return asdict(sighting) | {"box": [round(x, 6) for x in sighting.box], "appearance": _packed(sighting.appearance)}


def _from_json(stored: JsonObject) -> Sighting:
    return replace(Sighting(**stored), box=tuple(stored["box"]), appearance=_unpacked(stored["appearance"]))


@dataclass(frozen=True, eq=False)
class Piece:
    """One thing within one part.

    Attributes:
        sightings: Some of them, from the first to the last.
        samples: In how many samples it was seen.
        score: The highest that the model gave it.
        on_road: The highest of its sightings'.
        best: The sighting that shows it best, to which `mask` and `pictures` belong.
        size: (H, W) of the frame.
        fixing: Why it seems fixed to the camera, if it does.
    """

    sightings: list[Sighting]
    samples: int
    score: float
    on_road: float
    best: Sighting
    size: tuple[int, int]
    mask: JsonObject
    pictures: dict[str, str | None]
    fixing: Fixing | None = None

    def to_json(self) -> JsonObject:
        return vars(self) | {"sightings": list(map(_to_json, self.sightings)), "best": _to_json(self.best)}

    @classmethod
    def from_json(cls, stored: JsonObject) -> "Piece":
        sightings, best = list(map(_from_json, stored["sightings"])), _from_json(stored["best"])
        return replace(cls(**stored), sightings=sightings, best=best, size=tuple(stored["size"]))


@dataclass(frozen=True)
class Part:
    """A photo, or a stretch of video, that has been searched.

    Attributes:
        frames: How many were screened.
        moving: In how many of them the scenery had changed.
        damage: The first and last time at which it could not be read, if any.
    """

    pieces: list[Piece]
    frames: int = 1
    moving: int = 0
    damage: list[float] = field(default_factory=list)

    def to_json(self) -> JsonObject:
        return vars(self) | {"pieces": [piece.to_json() for piece in self.pieces]}

    @classmethod
    def from_json(cls, stored: JsonObject) -> "Part":
        return cls(list(map(Piece.from_json, stored["pieces"])), stored["frames"], stored["moving"], stored["damage"])


@dataclass(frozen=True)
class Plan:
    """How a source is searched: a video at the middles of `samples` equal spans, which are dealt into `parts`."""

    source: Source
    signature: list[int] | None
    duration: float | None = None
    samples: int = 1
    parts: int = 1

    @property
    def spacing(self) -> float:
        return (self.duration or 0) / self.samples

    def times(self, part: int) -> list[float]:
        first, stop = (number * self.samples // self.parts for number in (part, part + 1))
        return [(sample + 0.5) * self.spacing for sample in range(first, stop)]

    def to_json(self) -> JsonObject:
        return asdict(self)

    @classmethod
    def from_json(cls, stored: JsonObject) -> "Plan":
        return cls(Source(**stored["source"]), *(stored[key] for key in ("signature", "duration", "samples", "parts")))
