"""What stays in place within one chunk, though it should not if it were part of the scene."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from rba.footage.search.detection.detector import AT_EDGE, Detector
from rba.footage.search.detection.scenery import distinct_views, keeps_its_place, surroundings_stay, texture
from rba.footage.search.detection.screening import Candidate, Sample, Thumbnails, candidate_of, candidates_in
from rba.footage.search.detections import ALIKE, SIMILAR, Box, gap_to_edge, mean_appearance, relative_box
from rba.footage.search.records import StaticKind
from rba.inference.objects import SCORE_PERCENTILE, UnknownObject, find_objects

# A static object is there in this share of the views.
PRESENT = 0.7
# It takes two views to believe in one that touches the frame's edge, and this many for any other.
MANY_VIEWS = 5
# And in the middle of the frame, the scenery must change at least every so many seconds or samples.
SLOWEST = 2
# Outside this box lie bonnets, mounts and burnt-in text.
MIDDLE = (0.1, 0.15, 0.9, 0.75)
# Where the model flags nothing, it takes this likeness to say that the same thing is there.
SAME = 0.7
# A flat strip's width over its height, and how far into the frame one at the top or the bottom may reach.
STRIP_FLATNESS, STRIP_TOP, STRIP_BOTTOM = 2, 0.12, 0.88
BONNET_WIDTH, BONNET_TOP = 0.5, 0.65
# Whatever lies wholly below this is too near to stay in view of a moving car.
DASHBOARD_TOP = 0.78
# As a share of the frame's height: a static object's outline wavers by about this much.
RIM = 0.012


@dataclass(frozen=True)
class StaticObject:
    candidates: list[Candidate]
    kind: StaticKind


def _is_marginal(box: Box) -> bool:
    x, y = (box[0] + box[2]) / 2, (box[1] + box[3]) / 2
    return not (MIDDLE[0] < x < MIDDLE[2] and MIDDLE[1] < y < MIDDLE[3])


def _is_strip(box: Box) -> bool:
    """The shape and place of a line of text or a bonnet, and of no animal."""
    width, height = box[2] - box[0], box[3] - box[1]
    is_text = width >= STRIP_FLATNESS * height and (box[3] <= STRIP_TOP or box[1] >= STRIP_BOTTOM)
    return is_text or (width >= BONNET_WIDTH and box[1] >= BONNET_TOP and box[3] >= 1 - AT_EDGE)


class StaticFilter:
    """Sorts what the samples of a chunk show into static objects and candidates.

    Attributes:
        views: The samples that show different scenery.
    """

    def __init__(self, detector: Detector, samples: Sequence[Sample], thumbnails: Thumbnails) -> None:
        self.detector, self.samples = detector, samples
        textures = [texture(thumbnails[sample.time]) for sample in samples]
        chosen = distinct_views([sample.time for sample in samples], textures)
        self.views, self._textures = [samples[n] for n in chosen], [textures[n] for n in chosen]

    def _static_kind(self, found: UnknownObject) -> StaticKind | None:
        """What it means if something stays here."""
        box, count = relative_box(found.box, found.image_size), len(self.views)
        is_marginal, lasted = _is_marginal(box), min(len(self.samples), self.samples[-1].time - self.samples[0].time)
        if is_marginal:
            needed = 2 if gap_to_edge(box) <= AT_EDGE else MANY_VIEWS
        else:
            needed = max(MANY_VIEWS, round(lasted / SLOWEST))
        if count < needed:
            return "strip" if _is_strip(box) and len(self.samples) > 1 else None
        # A bonnet mirrors the scenery, and a clock changes its digits, so their pictures need not stay.
        if _is_strip(box) or box[1] >= DASHBOARD_TOP:
            return "edge"
        if not keeps_its_place(found.mask, self._textures) or surroundings_stay(box, self._textures):
            return None
        return "edge" if is_marginal else "middle"

    def _always_flagged(self) -> list[StaticObject]:
        """Found pixel by pixel, so that a dog which touches the bonnet does not go with it."""
        witnesses = self.views if len(self.views) > 1 else self.samples
        share = np.mean([each.look.scores > each.level for each in witnesses], axis=0, dtype=np.float32)
        static_objects = []
        for core in find_objects(np.asarray(share), PRESENT - 1e-3):
            if (static_kind := self._static_kind(core)) is None:
                continue
            seen = []
            for sample in self.samples:
                score = float(np.percentile(sample.look.scores[core.window][core.mask_in_box], SCORE_PERCENTILE))
                seen.append(candidate_of(self.detector, sample, replace(core, score=score)))
            usual = mean_appearance(each.detection for each in seen)
            same = [each for each in seen if each.detection.appearance @ usual >= ALIKE]
            if len(same) >= PRESENT * len(seen):
                static_objects.append(StaticObject(same, static_kind))
        return static_objects

    def _is_always_there(self, candidate: Candidate) -> bool:
        """A model may flag a bonnet only where it glints, but the features show it in every view."""
        others, detection = [view for view in self.views if view is not candidate.sample], candidate.detection
        if len(self.views) < 2 or not _is_marginal(detection.box):
            return False
        mask = candidate.found.mask
        there = [view.look.appearance(mask) @ detection.appearance >= SAME for view in others]
        return bool(np.mean(there) >= PRESENT) and self._static_kind(candidate.found) == "edge"

    def sort(self) -> tuple[list[StaticObject], list[Candidate]]:
        static_objects, free = self._always_flagged(), []
        glints: list[StaticObject] = []
        for sample in self.samples:
            fixed = np.zeros(sample.look.scores.shape, bool)
            for found in (each.found for one in static_objects for each in one.candidates if each.sample is sample):
                fixed[found.window] |= found.mask_in_box
            fixed = ndimage.maximum_filter(fixed, 2 * round(RIM * len(fixed)) + 1) if fixed.any() else fixed
            for candidate in candidates_in(self.detector, sample, fixed):
                if not self._is_always_there(candidate):
                    free.append(candidate)
                    continue
                look = candidate.detection.appearance
                home = next((one for one in glints if one.candidates[0].detection.appearance @ look >= SIMILAR), None)
                if home is None:
                    glints.append(StaticObject([candidate], "edge"))
                else:
                    home.candidates.append(candidate)
        return static_objects + glints, free
