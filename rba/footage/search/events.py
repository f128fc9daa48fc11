"""From the tracklets of all chunks to one ranked list."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypedDict

from rba.data.outputs import SEARCH
from rba.footage.inputs import Source
from rba.footage.search.cameras import REASONS, CameraObject
from rba.footage.search.detection.chunks import clarity
from rba.footage.search.detections import Detection, mean_appearance, pixel_box, thinned, unit
from rba.footage.search.plans import Segment
from rba.footage.search.ranking import group, own_factors, rarity
from rba.footage.search.timeline import Found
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
    file: str | None
    spans: list[JsonObject]


def _spans(chain: Sequence[Found]) -> dict[Source, JsonObject]:
    """For each file that shows the thing, when and where."""
    size, by_file = chain[0].tracklet.size, defaultdict[Source, list[Detection]](list)
    segments: dict[Source, tuple[Segment, float]] = {}
    for found in chain:
        for each in found.tracklet.detections:
            segment, time = found.in_file(each.time)
            by_file[segment.source].append(replace(each, time=time))
            segments[segment.source] = segment, min(found.plan.spacing, 1) / 2
    spans = {}
    for number, (source, seen) in enumerate(by_file.items(), 1):
        # It came and went somewhere between two samples.
        segment, reach = segments[source]
        start = max(0, seen[0].time - reach) if number == 1 else 0
        end = min(segment.duration, seen[-1].time + reach) if number == len(by_file) else segment.duration
        path = [
            {"time": each.time, "box": pixel_box(each.box, size)}
            | ({"file": source.file_at(each.time)} if source.files else {})
            for each in thinned(seen, DETECTIONS_LISTED)
        ]
        spans[source] = _origin(segment) | {"start": round(start, 3), "end": round(end, 3), "sightings": path}
    return spans


def _origin(segment: Segment) -> JsonObject:
    size = segment.signature[0] if segment.signature else None
    return {"source": segment.source.location, "name": segment.source.name, "source_bytes": size}


def _event(chain: Sequence[Found], settings: JsonObject) -> Event:
    """Still without its group and its rarity. It is named after the file that has its best frame."""
    found = max(chain, key=lambda found: clarity(found.tracklet.best, settings["threshold"]))
    best, tracklets, is_photo = found.tracklet, [each.tracklet for each in chain], found.plan.is_photo
    (segment, when), anomaly = found.in_file(best.best.time), max(each.score for each in tracklets)
    source, box = segment.source, pixel_box(best.best.box, best.size)
    time, stream = (None, None) if is_photo else (when, source.stream)
    spans = {} if is_photo else _spans(chain)
    own = spans.get(source, {"start": time, "end": time, "sightings": []})
    factors = own_factors(tracklets, sum(each.tracklet.samples * each.plan.spacing for each in chain), settings)
    return Event(
        format_version=SEARCH.format_version,
        id=digest(source.location, segment.signature, stream, time, box, best.mask["counts"]),
        source=source.location,
        name=source.name,
        source_bytes=_origin(segment)["source_bytes"],
        track=stream,
        start=own["start"],
        end=own["end"],
        score=math.prod(factors.values()),
        factors=factors,
        group=0,
        time=time,
        box=box,
        mask=best.mask,
        width=best.size[1],
        height=best.size[0],
        anomaly=round(anomaly, 5),
        sightings=own["sightings"],
        pictures=best.pictures,
        file=source.file_at(when),
        spans=list(spans.values()) if len(spans) > 1 else [],
    )


def _tracks(everything: Sequence[Found]) -> Iterator[list[Found]]:
    """A thing that crosses from one chunk or file into the next is joined up."""
    recordings = defaultdict(list)
    for found in everything:
        recordings[found.place.recording].append(found)
    for own in recordings.values():
        yield from link(own, lambda found: found.path, own[0].plan.spacing)


def _order(event: Event) -> tuple[float, str, float, list[int]]:
    return -event["score"], event["name"], event["time"] or 0, event["box"]


def ranked_events(everything: Sequence[Found], settings: JsonObject) -> list[Event]:
    """Strangest first. Groups are numbered from 1, in the order of their first events."""
    things = [(_event(chain, settings), [found.tracklet for found in chain]) for chain in _tracks(everything)]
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
    clearest = max(fixed.members, key=lambda found: clarity(found.tracklet.best, settings["threshold"]))
    shown: JsonObject = dict(_event([clearest], settings))
    files = (found.in_file(each.time)[0] for found in fixed.members for each in found.tracklet.detections)
    kept = ("format_version", "source", "name", "track", "time", "box", "mask", "width", "height", "pictures")
    return {key: shown[key] for key in kept} | {
        "reason": REASONS[fixed.reason],
        "seen_in": sorted({segment.source.name for segment in files}),
    }
