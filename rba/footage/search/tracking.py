"""Following things through time, by where they are and by what they look like."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby

import numpy as np
from scipy.optimize import linear_sum_assignment

from rba.footage.search.detections import ALIKE, SIMILAR, UNLIKE, Box, Detection, Item, area, gap_between, overlap

# In seconds: how long a thing may be hidden or missed.
LONGEST_GAP = 3.2
# In frame widths a second. Something at the roadside passes at about this pace.
FASTEST = 0.4
LEAST_OVERLAP = 0.3
# A thing changes as it nears, so it is compared with this many of its latest detections.
REMEMBERED = 3
STRANGE_FIRST = 3


def _predicted(path: Sequence[Detection], time: float) -> Box:
    """Its last box, moved on at its latest pace."""
    first, last = path[-REMEMBERED:][0], path[-1]
    if first.time == last.time:
        return last.box
    x, y = np.subtract(last.box, first.box).reshape(2, 2).mean(0) * (time - last.time) / (last.time - first.time)
    return last.box[0] + x, last.box[1] + y, last.box[2] + x, last.box[3] + y


def affinity(earlier: Sequence[Detection], later: Sequence[Detection]) -> float:
    """Above 0 if `later` may continue `earlier`. The further it has moved, the more alike it must look."""
    last, first = earlier[-1], later[0]
    likeness = max(float(a.appearance @ b.appearance) for a in earlier[-REMEMBERED:] for b in later[:REMEMBERED])
    shared = overlap(last.box, first.box)
    gap = min(gap_between(box, first.box) for box in (last.box, _predicted(earlier, first.time)))
    side = math.sqrt(max(area(last.box), area(first.box)))
    needed = UNLIKE if shared >= LEAST_OVERLAP else SIMILAR if gap <= side else ALIKE
    if likeness < needed or gap > side + FASTEST * (first.time - last.time):
        return 0
    return likeness + shared / 2 + 1 / (1 + 10 * gap)


def longest_gap(spacing: float) -> float:
    return max(LONGEST_GAP, 1.5 * spacing)


def link(
    items: Iterable[Item], seen_in: Callable[[Item], Sequence[Detection]], spacing: float, threshold: float = -math.inf
) -> list[list[Item]]:
    """Chains of items that follow each other in time. `spacing` is the seconds between samples.

    What has scored above `threshold` is matched first, so that faint neighbours do not lead its track astray.
    """

    def weight(some: Sequence[Item]) -> float:
        return STRANGE_FIRST if any(seen.score > threshold for item in some for seen in seen_in(item)) else 1

    def start(item: Item) -> float:
        return seen_in(item)[0].time

    longest = longest_gap(spacing)
    chains: list[list[Item]] = []
    live: list[list[Item]] = []
    for time, starting in groupby(sorted(items, key=start), start):
        new = list(starting)
        live = [chain for chain in live if time - seen_in(chain[-1])[-1].time <= longest]
        ended = [chain for chain in live if seen_in(chain[-1])[-1].time < time]
        tails = [[seen for item in chain[-REMEMBERED:] for seen in seen_in(item)] for chain in ended]
        table = np.array([affinity(tail, seen_in(item)) for item in new for tail in tails])
        table = table.reshape(len(new), len(ended))
        table *= np.outer([weight([item]) for item in new], list(map(weight, ended)))
        pairs = dict(zip(*linear_sum_assignment(table, maximize=True), strict=True))
        for row, item in enumerate(new):
            if row in pairs and table[row, pairs[row]] > 0:
                ended[pairs[row]].append(item)
            else:
                chains.append([item])
                live.append(chains[-1])
    return chains
