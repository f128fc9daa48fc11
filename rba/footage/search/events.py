"""From the tracklets of all chunks to one ranked list."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from typing import TypedDict

from rba.data.outputs import SEARCH
from rba.footage.search.cameras import REASONS, CameraObject, Found
from rba.footage.search.detection.chunks import clarity
from rba.footage.search.detections import mean_appearance, pixel_box, thinned, unit
from rba.footage.search.ranking import group, own_factors, rarity
from rba.footage.search.records import Plan, Tracklet
from rba.footage.search.tracking import link
from rba.utils.files import digest
from rba.utils.json_object import JsonObject

DETECTIONS_LISTED = 12


class Event(TypedDict):
    """One thing in a video or a photo: a line of `events.jsonl`, as a dictionary.

    [File formats](formats.md#searches) describes the fields.
    """

    format_version: int
    id: str
    source: str
    name: str
    source_bytes: int | None
    track: int | None
    start: float | None
    end: float | None
    score: float
    factors: dict[str, float]
    group: int
    time: float | None
    box: list[int]
    mask: JsonObject
    width: int
    height: int
    anomaly: float
    sightings: list[JsonObject]
    pictures: dict[str, str | None]


def _event(plan: Plan, tracklets: Sequence[Tracklet], settings: JsonObject) -> Event:
    """Still without its group and its rarity."""
    best = max(tracklets, key=lambda tracklet: clarity(tracklet.best, settings["threshold"]))
    seen, source = [each for tracklet in tracklets for each in tracklet.detections], plan.source
    box, anomaly = pixel_box(best.best.box, best.size), max(tracklet.score for tracklet in tracklets)
    start = end = time = stream = None
    if plan.duration is not None:
        # It came and went somewhere between two samples.
        reach = min(plan.spacing, 1) / 2
        start, end = round(max(0, seen[0].time - reach), 3), round(min(plan.duration, seen[-1].time + reach), 3)
        time, stream = best.best.time, source.stream
    seconds = sum(tracklet.samples for tracklet in tracklets) * plan.spacing
    on_road = max(tracklet.on_road for tracklet in tracklets)
    factors = own_factors(anomaly, seconds, on_road, settings["threshold"], settings["score_range"])
    path = [{"time": each.time, "box": pixel_box(each.box, best.size)} for each in thinned(seen, DETECTIONS_LISTED)]
    return Event(
        format_version=SEARCH.format_version,
        id=digest(source.location, plan.signature, stream, time, box, best.mask["counts"]),
        source=source.location,
        name=source.name,
        source_bytes=plan.signature[0] if plan.signature else None,
        track=stream,
        start=start,
        end=end,
        score=math.prod(factors.values()),
        factors=factors,
        group=0,
        time=time,
        box=box,
        mask=best.mask,
        width=best.size[1],
        height=best.size[0],
        anomaly=round(anomaly, 5),
        sightings=[] if time is None else path,
        pictures=best.pictures,
    )


def _things(tracklets: Sequence[Found]) -> list[tuple[Plan, list[Tracklet]]]:
    """A thing that crosses from one chunk into the next is joined up."""
    things = []
    for _, own in groupby(sorted(tracklets, key=lambda found: found[0].source.name), lambda found: found[0].source):
        (plan, *_), seen = zip(*own, strict=True)
        things += [(plan, chain) for chain in link(seen, lambda tracklet: tracklet.detections, plan.spacing)]
    return things


def _order(event: Event) -> tuple[float, str, float, list[int]]:
    return -event["score"], event["name"], event["time"] or 0, event["box"]


def ranked_events(tracklets: Sequence[Found], settings: JsonObject) -> list[Event]:
    """Strangest first. Groups are numbered from 1, in the order of their first events."""
    things = [(_event(plan, chain, settings), chain) for plan, chain in _things(tracklets)]
    things.sort(key=lambda thing: _order(thing[0]))
    # The best frames, and all the rest, weigh half each.
    appearances = [
        unit(mean_appearance(p.best for p in chain) + mean_appearance(s for p in chain for s in p.detections))
        for _, chain in things
    ]
    events, groups = [event for event, _ in things], group(appearances)
    sizes = Counter(groups)
    for event, number in zip(events, groups, strict=True):
        factors = event["factors"] | {"rare": rarity(sizes[number])}
        event["group"], event["score"] = number, round(math.prod(factors.values()), 5)
        event["factors"] = {name: round(value, 3) for name, value in factors.items()}
    events.sort(key=_order)
    numbers: dict[int, int] = {}
    for event in events:
        event["group"] = numbers.setdefault(event["group"], len(numbers) + 1)
    return events


def describe_fixed(fixed: CameraObject, settings: JsonObject) -> JsonObject:
    """A line of `set_aside.jsonl`."""
    plan, tracklet = max(fixed.members, key=lambda found: clarity(found[1].best, settings["threshold"]))
    shown: JsonObject = dict(_event(plan, [tracklet], settings))
    kept = ("format_version", "source", "name", "track", "time", "box", "mask", "width", "height", "pictures")
    return {key: shown[key] for key in kept} | {
        "reason": REASONS[fixed.reason],
        "seen_in": sorted({plan.source.name for plan, _ in fixed.members}),
    }
