"""Sorting a chunk's candidates into what belongs to the camera and what belongs to the scene."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from rba.footage.search.detection.camera_map import LEAST_WITNESSES, CameraMap, Precedent
from rba.footage.search.detection.candidates import Candidate, candidate_of, candidates_in, spots
from rba.footage.search.detection.detector import AT_EDGE, Detector
from rba.footage.search.detection.scenery import surroundings_stay
from rba.footage.search.detection.screening import Sample
from rba.footage.search.detection.squeezing import LOWEST_HORIZON, ground_rows
from rba.footage.search.detections import ALIKE, SIMILAR, UNLIKE, Box, area, enclosing, gap_to_edge, lies_in
from rba.footage.search.records import StaticKind

# The evidence that a thing is always there is its likeness plus its match, each at most 1. Things of the scene stay
# below the first figure, and the second decides. The surer the model is of a thing, the more it takes, up to the third.
NO_EVIDENCE, ENOUGH, ENOUGH_IF_SURE = 0.5, 0.95, 1.15
# Two single witnesses are evidence too, but they need this much more.
BY_TWO_ALONE = 0.3
# With this match, the picture is fixed. Without enough witnesses it takes the second figure.
FIXED, PLAINLY_FIXED = 0.45, 0.7
# What is far away or travels with the car lies within this share of the frame's height of the horizon. Or it has this
# share of ground at its foot, and a score this far from the threshold to the highest.
NEAR_HORIZON, ON_GROUND, SURE = 0.1, 0.3, 0.75
# What the model is less sure of needs no fixed picture if it looks the same to so many witnesses.
MANY_WITNESSES = 8
# A flat strip's width over its height, and how far into the frame one at the top or the bottom may reach.
STRIP_FLATNESS, STRIP_TOP, STRIP_BOTTOM = 2, 0.12, 0.88
BONNET_WIDTH, BONNET_TOP = 0.5, 0.65
# As a share of the frame's height: a static object's outline wavers by about this much.
RIM = 0.012
# A static object takes along its look-alikes in the same place. With more for each of its own, it was a mistake.
MOST_FOLLOWERS = 3


@dataclass(eq=False)
class StaticObject:
    place: Box
    candidates: list[Candidate] = field(default_factory=list)
    kinds: list[StaticKind] = field(default_factory=list)

    @property
    def kind(self) -> StaticKind:
        return max(self.kinds, key=self.kinds.count)

    def holds(self, candidate: Candidate, likeness: float) -> bool:
        seen = candidate.detection
        alike = (each.detection.appearance @ seen.appearance >= likeness for each in self.candidates)
        return lies_in(seen.box, self.place) and any(alike)


def _is_strip(box: Box) -> bool:
    """The shape and place of a line of text or a bonnet, and of no animal."""
    width, height = box[2] - box[0], box[3] - box[1]
    is_text = width >= STRIP_FLATNESS * height and (box[3] <= STRIP_TOP or box[1] >= STRIP_BOTTOM)
    return is_text or (width >= BONNET_WIDTH and box[1] >= BONNET_TOP and box[3] >= 1 - AT_EDGE)


def _evidence(precedent: Precedent) -> float:
    by_most = float(np.percentile(precedent.likeness, 75)) + precedent.mean_match
    return max(by_most, float(np.sort(precedent.likeness + precedent.match)[-2]) - BY_TWO_ALONE)


def _places(static: Sequence[tuple[Candidate, StaticKind]]) -> list[StaticObject]:
    """Those with the most candidates first."""
    objects: list[StaticObject] = []
    for candidate, kind in sorted(static, key=lambda pair: -area(pair[0].detection.box)):
        if (home := next((one for one in objects if one.holds(candidate, SIMILAR)), None)) is None:
            objects.append(home := StaticObject(candidate.detection.box))
        home.place = enclosing([home.place, candidate.detection.box])
        home.candidates.append(candidate)
        home.kinds.append(kind)
    return sorted(objects, key=lambda one: -len(one.candidates))


class StaticFilter:
    def __init__(self, detector: Detector, camera: CameraMap, samples: Sequence[Sample]) -> None:
        self.detector, self.camera, self.samples = detector, camera, samples
        horizons = [rows[0] for sample in samples if (rows := ground_rows(sample.look, detector.ground))]
        self._horizon = min(float(np.percentile(horizons or [0.5], 25)), LOWEST_HORIZON)  # Traffic hides its end.

    def _sureness(self, candidate: Candidate) -> float:
        threshold = self.detector.threshold
        return float(np.clip((candidate.found.score - threshold) / max(self.detector.highest - threshold, 1e-6), 0, 1))

    def _is_ahead(self, box: Box) -> bool:
        return box[1] <= self._horizon + NEAR_HORIZON and box[3] >= self._horizon - NEAR_HORIZON / 2

    def _may_be_outside(self, candidate: Candidate) -> bool:
        """Whether it is strange, and lies where a thing of the scene can keep its place in the picture."""
        box = candidate.detection.box
        if candidate.found.score <= self.detector.threshold or gap_to_edge(box) <= AT_EDGE:
            return False
        on_ground = candidate.sample.look.underfoot(candidate.found, self.detector.ground) >= ON_GROUND
        return self._is_ahead(box) or (on_ground and self._sureness(candidate) >= SURE)

    def _kind(self, candidate: Candidate, precedent: Precedent) -> StaticKind | None:
        """Why it belongs to the camera, if it does."""
        sample, box, sureness = candidate.sample, candidate.detection.box, self._sureness(candidate)
        seldom, often = np.percentile(precedent.likeness, (25, 75))
        kind: StaticKind = "edge" if gap_to_edge(box) <= AT_EDGE or _is_strip(box) else "place"
        if not self.camera.knows(sample):
            passes = len(self.camera.views) > 1
            if _is_strip(box) and seldom >= ALIKE:
                return "edge" if passes else "strip"
            is_fixed = passes and seldom >= ALIKE and precedent.mean_match >= PLAINLY_FIXED
            is_fixed &= kind == "edge" or len(precedent.likeness) >= LEAST_WITNESSES
            return kind if is_fixed and not self._may_be_outside(candidate) else None
        # A followed trailer or herd is usual in its place too. But it is not there all along, or it moves a little.
        if self._may_be_outside(candidate):
            lingers = sureness < SURE and seldom >= ALIKE and len(precedent.likeness) >= MANY_WITNESSES
            if seldom < UNLIKE or (precedent.mean_match < FIXED and not lingers):
                return None
            if self._is_ahead(box):
                if surroundings_stay(box, self.camera.textures):
                    return None
                kind = "middle"
        rise = candidate.found.score - precedent.score
        is_usual = precedent.score > sample.level and rise < self.detector.threshold - sample.level and often >= SIMILAR
        return kind if is_usual or _evidence(precedent) >= ENOUGH + sureness * (ENOUGH_IF_SURE - ENOUGH) else None

    def _sort_one(self, sample: Sample) -> tuple[list[tuple[Candidate, StaticKind]], list[Candidate]]:
        detector, scores = self.detector, sample.look.scores
        taken = np.zeros(scores.shape, bool)
        if not self.camera.witnesses(sample) or scores.max() <= sample.level:
            return [], candidates_in(detector, sample, taken)
        usual, static, free = self.camera.usual_scores(sample), [], []
        # What lies where the score is usually high comes first, so that a dog which touches the bonnet stays apart.
        is_usual = (usual > sample.level) & (scores > sample.level)
        for found in spots(np.where(is_usual, scores, -np.inf), sample.level) if is_usual.any() else ():
            candidate = candidate_of(detector, sample, found)
            if kind := self._kind(candidate, self.camera.precedent(sample, found, usual)):
                static.append((candidate, kind))
                taken[found.window] |= found.mask_in_box
        taken = ndimage.maximum_filter(taken, 2 * round(RIM * len(taken)) + 1) if static else taken
        for candidate in candidates_in(detector, sample, taken):
            if kind := self._kind(candidate, precedent := self.camera.precedent(sample, candidate.found, usual)):
                static.append((candidate, kind))
            elif self.camera.knows(sample):
                share = float(np.clip((_evidence(precedent) - NO_EVIDENCE) / (ENOUGH_IF_SURE - NO_EVIDENCE), 0, 1))
                free.append(replace(candidate, detection=replace(candidate.detection, familiarity=round(share, 3))))
            else:
                free.append(candidate)
        return static, free

    def sort(self) -> tuple[list[StaticObject], list[Candidate]]:
        """Each place gets one verdict, so that a reflection is not partly set aside and partly an event."""
        by_sample = list(map(self._sort_one, self.samples))
        free, kept = [candidate for _, candidates in by_sample for candidate in candidates], []
        for static in _places([pair for pairs, _ in by_sample for pair in pairs]):
            # What the model is far surer of is something new, such as a trailer among the distant cars.
            limit = max(x.found.score + self.detector.threshold - x.sample.level for x in static.candidates)
            same = [each for each in free if each.found.score <= limit and static.holds(each, ALIKE)]
            outside = sum(map(self._may_be_outside, same))
            if outside > len(static.candidates) or len(same) > MOST_FOLLOWERS * len(static.candidates):
                free += static.candidates
            else:
                free = [each for each in free if each not in same]
                kept.append(replace(static, candidates=static.candidates + same))
        return kept, free
