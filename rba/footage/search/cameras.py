"""What is fixed to each camera, by the evidence of all its footage.

A camera is known by its frame size and stream, and by the place and the look of its static objects. So one camera's
files help each other wherever they lie, and those of another camera hide nothing.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rba.footage.search.detections import ALIKE, Box, area, enclosing, lies_in, mean_appearance, overlap, unit
from rba.footage.search.records import Tracklet
from rba.footage.search.timeline import Found

# In the middle of the frame, a vehicle ahead stays in place too, but not for half of a drive or for two minutes.
SHARE_OF_DRIVE, LONGEST_FOLLOWED = 0.5, 120
# A wiper is a blade in this share of its detections, and has come or moved this many times.
BLADE_SHARE, SWEEPS = 0.6, 4
# With this overlap from one detection to the next, a blade has not moved.
STAYS_PUT = 0.5

REASONS = {
    "edge": "stays at the edge of the frame while the scenery passes",
    "middle": "stays in place while the scenery passes",
    "place": "shows in the same place again and again while the scenery passes",
    "strip": "is a flat strip that stays at the top or bottom of the frame",
    "wiper": "sweeps in from the edge of the frame again and again",
}


@dataclass(eq=False)
class CameraObject:
    """One thing that is fixed to one camera, and all that was taken for it."""

    reason: str
    place: Box
    total: np.ndarray
    members: list[Found]

    @classmethod
    def of(cls, found: Found, reason: str) -> "CameraObject":
        return cls(reason, _place(found.tracklet), mean_appearance(found.tracklet.detections), [found])

    def resembles(self, tracklet: Tracklet) -> bool:
        return float(unit(self.total) @ mean_appearance(tracklet.detections)) >= ALIKE

    def take(self, found: Found) -> None:
        self.members.append(found)
        self.place = enclosing([self.place, _place(found.tracklet)])
        self.total = self.total + mean_appearance(found.tracklet.detections)


def _place(tracklet: Tracklet) -> Box:
    return enclosing(each.box for each in tracklet.detections)


def _is_proven(static: CameraObject, moving: Mapping[str, int]) -> bool:
    recordings = {found.place.recording for found in static.members}
    if len(recordings) > 1 or any(found.tracklet.static_kind != "middle" for found in static.members):
        return True
    samples = sum(found.tracklet.samples for found in static.members)
    seconds = samples * static.members[0].plan.spacing
    return samples >= SHARE_OF_DRIVE * moving[recordings.pop()] or seconds >= LONGEST_FOLLOWED


def _static_objects(own: Sequence[Found]) -> list[CameraObject]:
    static: list[CameraObject] = []
    for found in sorted((x for x in own if x.tracklet.static_kind), key=lambda found: -area(_place(found.tracklet))):
        tracklet, place = found.tracklet, _place(found.tracklet)
        if home := next((one for one in static if lies_in(place, one.place) and one.resembles(tracklet)), None):
            home.take(found)
        else:
            static.append(CameraObject.of(found, str(tracklet.static_kind)))
    return static


def _wipers(own: Sequence[Found]) -> list[CameraObject]:
    blades: list[CameraObject] = []
    for found in own:
        if np.mean([each.is_blade for each in found.tracklet.detections]) >= BLADE_SHARE:
            if home := next((one for one in blades if one.resembles(found.tracklet)), None):
                home.take(found)
            else:
                blades.append(CameraObject.of(found, "wiper"))

    def sweeps(blade: CameraObject) -> int:
        """A fallen pole before a stopped car is a blade as well, but it lies still."""
        moves = sum(overlap(a.box, b.box) < STAYS_PUT for found in blade.members for a, b in pairwise(found.path))
        return moves + sum(found.tracklet.samples < SWEEPS for found in blade.members)

    return [blade for blade in blades if sweeps(blade) >= SWEEPS]


def set_aside(
    everything: Sequence[Found], moving: Mapping[str, int], threshold: float
) -> tuple[list[CameraObject], list[Found]]:
    """The static objects that would have been events, and the other tracklets. `moving` counts recordings' views."""
    cameras: dict[object, list[Found]] = defaultdict(list)
    aside: list[CameraObject] = []
    free: list[Found] = []
    for found in everything:
        (free if found.plan.is_photo else cameras[found.tracklet.size, found.plan.source.stream]).append(found)
    for own in cameras.values():
        static = [one for one in _static_objects(own) if _is_proven(one, moving)]
        taken = {found for one in static for found in one.members}
        rest: list[Found] = []
        for found in own:
            if found not in taken and found.tracklet.score > threshold:
                homes = (one for one in static if all(lies_in(each.box, one.place) for each in found.path))
                home = next((one for one in homes if one.resembles(found.tracklet)), None)
                (home.members if home else rest).append(found)
        wipers = _wipers(rest)
        taken = {found for one in wipers for found in one.members}
        free += [found for found in rest if found not in taken]
        aside += [one for one in static + wipers if any(found.tracklet.score > threshold for found in one.members)]
    return aside, free
