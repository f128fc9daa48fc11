"""Joining the tracks that turn out to be one thing, once it is known where each is strange.

Samples lie a second apart, and most candidates are faint. So a track may go astray on a faint neighbour while its
thing begins another, and a thing that falls in two for a moment leaves two tracks.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import groupby, product

from rba.footage.search.detection.candidates import Candidate
from rba.footage.search.detection.verification import Track
from rba.footage.search.detections import ALIKE, SIMILAR, UNLIKE, Detection, area, gap_between
from rba.footage.search.tracking import affinity, longest_gap


def _in_order(track: Track, candidates: Iterable[Candidate]) -> list[Detection]:
    """These as screened, and what the close looks saw."""
    seen = [*(each.detection for each in candidates), *(held.detection for held in track.verified.values())]
    return sorted(seen, key=lambda each: each.time)


def _strange(track: Track) -> list[Detection]:
    return _in_order(track, (each for each in track.candidates if each.sample.time in track.strange_at))


def _trimmed(track: Track) -> Track:
    """Without the faint candidates that look like something else."""
    strange = _strange(track)
    own = (x for x in track.candidates if any(x.detection.appearance @ y.appearance >= SIMILAR for y in strange))
    return replace(track, candidates=list(own))


def _continues(earlier: Track, later: Track, spacing: float) -> bool:
    """Whether, at some time at which `later` is strange, it follows from what `earlier` showed before."""
    path, strange = _in_order(earlier, earlier.candidates), _strange(later)
    for time in {each.time for each in strange}:
        tail, head = [each for each in path if each.time < time], [each for each in strange if each.time >= time]
        if tail and time - tail[-1].time <= longest_gap(spacing) and affinity(tail, head) > 0:
            return True
    return False


def _are_one(a: Track, b: Track, spacing: float) -> bool:
    """Tracks that are strange at the same time must lie together each time. Otherwise one must continue the other."""
    pairs = list(product(_strange(a), _strange(b)))
    if together := [(p.box, q.box) for p, q in pairs if p.time == q.time]:
        likeness = max(float(p.appearance @ q.appearance) for p, q in pairs)
        reach = float(likeness >= ALIKE)  # Unlike parts, such as a mast and a hull, must touch.
        near = (gap_between(p, q) <= reach * math.sqrt(max(area(p), area(q))) for p, q in together)
        return likeness >= UNLIKE and all(near)
    return _continues(a, b, spacing) or _continues(b, a, spacing)


def _joined(a: Track, b: Track) -> Track:
    """Of two candidates in one sample, the stranger stays."""
    both = sorted([*a.candidates, *b.candidates], key=lambda each: (each.sample.time, -each.found.score))
    candidates = [next(own) for _, own in groupby(both, lambda each: each.sample)]
    return Track(candidates, a.strange_at | b.strange_at, [], a.verified | b.verified, a.fills_its_time)


def stitch(tracks: Sequence[Track], spacing: float) -> list[Track]:
    whole: list[Track] = []
    for track in sorted(map(_trimmed, tracks), key=lambda track: _strange(track)[0].time):
        while other := next((each for each in whole if _are_one(each, track, spacing)), None):
            whole.remove(other)
            track = _joined(other, track)
        whole.append(track)
    return whole
