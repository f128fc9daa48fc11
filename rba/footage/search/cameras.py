"""What is fixed to each camera, by the evidence of all its footage.

A camera is known by its frame size and stream, and by the place and the look of its static objects. So one camera's
files help each other wherever they lie, and those of another camera hide nothing.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rba.footage.inputs import Source
from rba.footage.search.detections import ALIKE, Box, area, enclosing, mean_appearance, overlap, shared_area, unit
from rba.footage.search.records import Plan, Tracklet

# The share of a box that must lie in a static object's place, which is widened by this share of the frame.
INSIDE, PLAY = 0.6, 0.02
# In the middle of the frame, a vehicle ahead stays in place too, but not for half of a drive or for two minutes.
SHARE_OF_DRIVE, LONGEST_FOLLOWED = 0.5, 120
# A wiper is a blade in this share of its detections, and has come or moved this many times.
BLADE_SHARE, SWEEPS = 0.6, 4
# With this overlap from one detection to the next, a blade has not moved.
STAYS_PUT = 0.5

REASONS = {
    "edge": "stays at the edge of the frame while the scenery passes",
    "middle": "stays in place while the scenery passes",
    "strip": "is a flat strip that stays at the top or bottom of the frame",
    "wiper": "sweeps in from the edge of the frame again and again",
}

Found = tuple[Plan, Tracklet]


@dataclass(eq=False)
class CameraObject:
    """One thing that is fixed to one camera, and all that was taken for it."""

    reason: str
    place: Box
    total: np.ndarray
    members: list[Found]

    @classmethod
    def of(cls, found: Found, reason: str) -> "CameraObject":
        return cls(reason, _place(found[1]), mean_appearance(found[1].detections), [found])

    def resembles(self, tracklet: Tracklet) -> bool:
        return float(unit(self.total) @ mean_appearance(tracklet.detections)) >= ALIKE

    def holds(self, box: Box) -> bool:
        x0, y0, x1, y1 = self.place
        return shared_area(box, (x0 - PLAY, y0 - PLAY, x1 + PLAY, y1 + PLAY)) >= INSIDE * area(box)

    def take(self, found: Found) -> None:
        self.members.append(found)
        self.place = enclosing([self.place, _place(found[1])])
        self.total = self.total + mean_appearance(found[1].detections)


def _place(tracklet: Tracklet) -> Box:
    return enclosing(each.box for each in tracklet.detections)


def _is_proven(fixed: CameraObject, moving: Mapping[Source, int]) -> bool:
    sources = {plan.source for plan, _ in fixed.members}
    if fixed.reason != "middle" or len(sources) > 1:
        return True
    samples = sum(tracklet.samples for _, tracklet in fixed.members)
    seconds = samples * fixed.members[0][0].spacing
    return samples >= SHARE_OF_DRIVE * moving[sources.pop()] or seconds >= LONGEST_FOLLOWED


def _static_objects(tracklets: Sequence[Found]) -> list[CameraObject]:
    static: list[CameraObject] = []
    for found in sorted(
        (found for found in tracklets if found[1].static_kind), key=lambda found: -area(_place(found[1]))
    ):
        tracklet = found[1]
        if home := next((one for one in static if one.holds(_place(tracklet)) and one.resembles(tracklet)), None):
            home.take(found)
        else:
            static.append(CameraObject.of(found, str(tracklet.static_kind)))
    return static


def _wipers(tracklets: Sequence[Found]) -> list[CameraObject]:
    blades: list[CameraObject] = []
    for found in tracklets:
        if np.mean([each.is_blade for each in found[1].detections]) >= BLADE_SHARE:
            if home := next((one for one in blades if one.resembles(found[1])), None):
                home.take(found)
            else:
                blades.append(CameraObject.of(found, "wiper"))

    def sweeps(blade: CameraObject) -> int:
        """A fallen pole before a stopped car is a blade as well, but it lies still."""
        paths = [[each.box for each in tracklet.detections] for _, tracklet in blade.members]
        moves = sum(overlap(a, b) < STAYS_PUT for path in paths for a, b in pairwise(path))
        return moves + sum(tracklet.samples < SWEEPS for _, tracklet in blade.members)

    return [blade for blade in blades if sweeps(blade) >= SWEEPS]


def set_aside(
    tracklets: Sequence[Found], moving: Mapping[Source, int], threshold: float
) -> tuple[list[CameraObject], list[Found]]:
    """The static objects that would have been events, and the other tracklets. `moving` counts sources' views."""
    cameras: dict[object, list[Found]] = defaultdict(list)
    aside: list[CameraObject] = []
    free: list[Found] = []
    for plan, tracklet in tracklets:
        (free if plan.duration is None else cameras[tracklet.size, plan.source.stream]).append((plan, tracklet))
    for own in cameras.values():
        static = [one for one in _static_objects(own) if _is_proven(one, moving)]
        taken = {tracklet for one in static for _, tracklet in one.members}
        rest: list[Found] = []
        for plan, tracklet in own:
            if tracklet not in taken and tracklet.score > threshold:
                homes = (one for one in static if all(one.holds(each.box) for each in tracklet.detections))
                home = next((one for one in homes if one.resembles(tracklet)), None)
                (home.members if home else rest).append((plan, tracklet))
        wipers = _wipers(rest)
        taken = {tracklet for one in wipers for _, tracklet in one.members}
        free += [found for found in rest if found[1] not in taken]
        aside += [one for one in static + wipers if any(tracklet.score > threshold for _, tracklet in one.members)]
    return aside, free
