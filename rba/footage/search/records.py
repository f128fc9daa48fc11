"""What a search keeps of each photo and each chunk of video. Events are made from these alone."""

import base64
from dataclasses import asdict, dataclass, field, replace
from typing import Literal

import numpy as np

from rba.footage.search.detections import Detection, unit
from rba.utils.json_object import JsonObject

# Where a thing stays while the scenery passes: at the frame's edge, in the middle like a vehicle ahead, or in any other
# place. Or that it is a flat strip before a camera that stands still.
StaticKind = Literal["edge", "middle", "place", "strip"]
# The keys under which these fields are stored.
KEYS = {"detections": "sightings", "static_kind": "fixing", "tracklets": "pieces"}


def _stored(fields: JsonObject) -> JsonObject:
    return {KEYS.get(name, name): value for name, value in fields.items()}


def _named(stored: JsonObject) -> JsonObject:
    names = {key: name for name, key in KEYS.items()}
    return {names.get(key, key): value for key, value in stored.items()}


def _packed(appearance: np.ndarray) -> str:
    levels = np.rint(appearance * 127 / max(float(np.abs(appearance).max()), 1e-12))
    return base64.b64encode(levels.astype(np.int8).tobytes()).decode()


def _unpacked(text: str) -> np.ndarray:
    return unit(np.frombuffer(base64.b64decode(text), np.int8).astype(np.float32))


def _to_json(detection: Detection) -> JsonObject:
    return asdict(detection) | {
        "box": [round(x, 6) for x in detection.box],
        "appearance": _packed(detection.appearance),
    }


def _from_json(stored: JsonObject) -> Detection:
    return replace(Detection(**stored), box=tuple(stored["box"]), appearance=_unpacked(stored["appearance"]))


@dataclass(frozen=True, eq=False)
class Tracklet:
    """One thing within one chunk.

    Attributes:
        detections: Some of them, from the first to the last.
        samples: In how many samples it was seen.
        score: The highest that the model gave it.
        on_road: The upper quartile of its detections'.
        best: The detection that shows it best, to which `mask` and `pictures` belong.
        size: (H, W) of the frame.
        static_kind: Why it seems fixed to the camera, if it does.
    """

    detections: list[Detection]
    samples: int
    score: float
    on_road: float
    best: Detection
    size: tuple[int, int]
    mask: JsonObject
    pictures: dict[str, str | None]
    static_kind: StaticKind | None = None

    def to_json(self) -> JsonObject:
        return _stored(vars(self) | {"detections": list(map(_to_json, self.detections)), "best": _to_json(self.best)})

    @classmethod
    def from_json(cls, stored: JsonObject) -> "Tracklet":
        detections, best = list(map(_from_json, stored["sightings"])), _from_json(stored["best"])
        return replace(cls(**_named(stored)), detections=detections, best=best, size=tuple(stored["size"]))


@dataclass(frozen=True)
class Chunk:
    """A photo, or a chunk of video, that has been searched.

    Attributes:
        frames: How many were screened.
        moving: In how many of them the scenery had changed.
        damage: The first and last time at which each of its files could not be read, if any.
    """

    tracklets: list[Tracklet]
    frames: int = 1
    moving: int = 0
    damage: list[float] = field(default_factory=list)

    def to_json(self) -> JsonObject:
        return _stored(vars(self) | {"tracklets": [tracklet.to_json() for tracklet in self.tracklets]})

    @classmethod
    def from_json(cls, stored: JsonObject) -> "Chunk":
        tracklets = list(map(Tracklet.from_json, stored["pieces"]))
        return cls(tracklets, stored["frames"], stored["moving"], stored["damage"])
