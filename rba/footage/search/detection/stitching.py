"""Joining the tracks that turn out to be one thing, once it is known where each is strange.

Samples lie a second apart, and most candidates are faint. So a track may go astray on a faint neighbour while its
thing begins another, and a thing that falls in two for a moment leaves two tracks.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, product

from rba.footage.search.detection.verification import Track
from rba.footage.search.detections import ALIKE, SIMILAR, UNLIKE, Detection, area, gap_between
from rba.footage.search.tracking import affinity, longest_gap


def _strange(track: Track) -> list[Detection]:
    """Where it is strange, as screened and as verified, in order of time."""
    screened = [each.detection for each in track.candidates if each.sample.time in track.strange_at]
    return sorted([*screened, *(held.detection for held in track.verified.values())], key=lambda each: each.time)


def _trimmed(track: Track) -> Track:
    """Without the faint candidates that look like something else."""
    strange = _strange(track)
    own = (x for x in track.candidates if any(x.detection.appearance @ y.appearance >= SIMILAR for y in strange))
    return replace(track, candidates=list(own))


def _are_one(a: Track, b: Track, spacing: float) -> bool:
    """Tracks that are strange at the same time must lie together each time. Otherwise one must continue the other."""
    paths = [[each.detection for each in track.candidates] for track in (a, b)]
    x, y = min(product(*paths), key=lambda pair: abs(pair[0].time - pair[1].time))
    if abs(x.time - y.time) > longest_gap(spacing):
        return False
    pairs = list(product(_strange(a), _strange(b)))
    if together := [(p.box, q.box) for p, q in pairs if p.time == q.time]:
        likeness = max(float(p.appearance @ q.appearance) for p, q in pairs)
        reach = float(likeness >= ALIKE)  # Unlike parts, such as a mast and a hull, must touch.
        near = (gap_between(p, q) <= reach * math.sqrt(max(area(p), area(q))) for p, q in together)
        return likeness >= UNLIKE and all(near)
    start = min(pairs, key=lambda pair: abs(pair[0].time - pair[1].time))
    later = int(start[1].time > start[0].time)
    tail = [each for each in paths[1 - later] if each.time < start[later].time]
    head = [each for each in paths[later] if each.time >= start[later].time]
    return head[0].time - tail[-1].time <= longest_gap(spacing) and affinity(tail, head) > 0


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
