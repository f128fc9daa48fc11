"""What is fixed to each camera, by the evidence of all its footage.

A camera is known by its frame size and track, and by the place and the look of its fixtures. So one camera's
files help each other wherever they lie, and a fixture of another camera hides nothing.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rba.scanning.inputs import Source
from rba.searching.pieces import Piece, Plan
from rba.searching.sightings import ALIKE, Box, area, enclosing, mean_appearance, overlap, shared_area, unit

# The share of a box that must lie in a fixture's place, which is widened by this share of the frame.
INSIDE, PLAY = 0.6, 0.02
# In the middle of the frame, a vehicle ahead stays in place too, but not for half of a drive or for two minutes.
SHARE_OF_DRIVE, LONGEST_FOLLOWED = 0.5, 120
# A wiper is a blade in this share of its sightings, and has come or moved this many times.
BLADE_SHARE, SWEEPS = 0.6, 4
# With this overlap from one sighting to the next, a blade has not moved.
STAYS_PUT = 0.5

REASONS = {
    "edge": "stays at the edge of the frame while the scenery passes",
    "middle": "stays in place while the scenery passes",
    "strip": "is a flat strip that stays at the top or bottom of the frame",
    "wiper": "sweeps in from the edge of the frame again and again",
}

Found = tuple[Plan, Piece]


@dataclass(eq=False)
class Fixed:
    """One thing that is fixed to one camera, and all that was taken for it."""

    reason: str
    place: Box
    total: np.ndarray
    members: list[Found]

    @classmethod
    def of(cls, found: Found, reason: str) -> "Fixed":
        return cls(reason, _place(found[1]), mean_appearance(found[1].sightings), [found])

    def resembles(self, piece: Piece) -> bool:
        return float(unit(self.total) @ mean_appearance(piece.sightings)) >= ALIKE

    def holds(self, box: Box) -> bool:
        x0, y0, x1, y1 = self.place
        return shared_area(box, (x0 - PLAY, y0 - PLAY, x1 + PLAY, y1 + PLAY)) >= INSIDE * area(box)

    def take(self, found: Found) -> None:
        self.members.append(found)
        self.place = enclosing([self.place, _place(found[1])])
        self.total = self.total + mean_appearance(found[1].sightings)


def _place(piece: Piece) -> Box:
    return enclosing(each.box for each in piece.sightings)


def _is_proven(fixed: Fixed, moving: Mapping[Source, int]) -> bool:
    sources = {plan.source for plan, _ in fixed.members}
    if fixed.reason != "middle" or len(sources) > 1:
        return True
    samples = sum(piece.samples for _, piece in fixed.members)
    return (
        samples >= SHARE_OF_DRIVE * moving[sources.pop()] or samples * fixed.members[0][0].spacing >= LONGEST_FOLLOWED
    )


def _fixtures(pieces: Sequence[Found]) -> list[Fixed]:
    fixtures: list[Fixed] = []
    for found in sorted(pieces, key=lambda found: -area(_place(found[1]))):
        piece = found[1]
        if home := next((one for one in fixtures if one.holds(_place(piece)) and one.resembles(piece)), None):
            home.take(found)
        else:
            fixtures.append(Fixed.of(found, str(piece.fixing)))
    return fixtures


def _wipers(pieces: Sequence[Found]) -> list[Fixed]:
    blades: list[Fixed] = []
    for found in pieces:
        if np.mean([each.is_blade for each in found[1].sightings]) >= BLADE_SHARE:
            if home := next((one for one in blades if one.resembles(found[1])), None):
                home.take(found)
            else:
                blades.append(Fixed.of(found, "wiper"))

    def sweeps(blade: Fixed) -> int:
        """A fallen pole before a stopped car is a blade as well, but it lies still."""
        paths = [[each.box for each in piece.sightings] for _, piece in blade.members]
        moves = sum(overlap(a, b) < STAYS_PUT for path in paths for a, b in pairwise(path))
        return moves + sum(piece.samples < SWEEPS for _, piece in blade.members)

    return [blade for blade in blades if sweeps(blade) >= SWEEPS]


def set_aside(
    pieces: Sequence[Found], moving: Mapping[Source, int], threshold: float
) -> tuple[list[Fixed], list[Found]]:
    """The fixtures that would have been events, and the pieces that remain. `moving` counts each source's views."""
    cameras: dict[object, list[Found]] = defaultdict(list)
    aside: list[Fixed] = []
    free: list[Found] = []
    for plan, piece in pieces:
        (free if plan.duration is None else cameras[piece.size, plan.source.track]).append((plan, piece))
    for own in cameras.values():
        fixtures = [one for one in _fixtures([found for found in own if found[1].fixing]) if _is_proven(one, moving)]
        taken = {piece for one in fixtures for _, piece in one.members}
        rest: list[Found] = []
        for plan, piece in own:
            if piece not in taken and piece.score > threshold:
                homes = (one for one in fixtures if all(one.holds(each.box) for each in piece.sightings))
                home = next((one for one in homes if one.resembles(piece)), None)
                (home.members if home else rest).append((plan, piece))
        wipers = _wipers(rest)
        taken = {piece for one in wipers for _, piece in one.members}
        free += [found for found in rest if found[1] not in taken]
        aside += [one for one in fixtures + wipers if any(piece.score > threshold for _, piece in one.members)]
    return aside, free
