"""What is made from all of a search's records together."""

from collections import Counter
from dataclasses import dataclass
from itertools import groupby

from rba.footage.search.cameras import set_aside
from rba.footage.search.events import Event, describe_fixed, ranked_events
from rba.footage.search.folder import SearchFolder
from rba.footage.search.timeline import Found, place_plans
from rba.footage.tally import Tally
from rba.media.video import describe_damage, no_frames
from rba.reports.review_page import write_review_page
from rba.utils.files import digest
from rba.utils.json_object import JsonObject


@dataclass(frozen=True)
class Findings:
    """`videos` has each one's `name` and `duration`. `unfinished` names those of other runs that were interrupted."""

    events: list[Event]
    set_aside: list[JsonObject]
    videos: list[JsonObject]
    photos: int
    unfinished: list[str]
    tally: Tally


def gather_findings(folder: SearchFolder, tally: Tally) -> Findings:
    """Of everything in the folder. Damage that the records hold is added to the tally."""
    everything, moving, photos = [], Counter[str](), 0
    videos: list[JsonObject] = []
    unfinished = []
    for plan, place in place_plans(folder.plans()).items():
        chunks, given = folder.chunks(plan), tally.given.intersection(plan.locations)
        everything += [Found(place, tracklet) for chunk in chunks for tracklet in chunk.tracklets]
        moving[place.recording] += sum(chunk.moving for chunk in chunks)
        if len(chunks) < plan.chunks and not given:
            unfinished.append(
                f"{plan.source.location}: {len(chunks)} of {plan.chunks} chunks. Search it again to finish."
            )
        if not any(chunk.frames for chunk in chunks):
            for location in given - tally.failed.keys():
                tally.fail(location, no_frames(location))
        elif plan.is_photo:
            photos += 1
        else:
            videos += [{"name": each.source.name, "duration": round(each.duration, 3)} for each in plan.segments]
            for segment, times in groupby(sorted(time for chunk in chunks for time in chunk.damage), plan.segment_at):
                if (location := segment.source.location) in given:
                    tally.damaged[location] = describe_damage(location, [time - segment.start for time in times])
    fixed, free = set_aside(everything, moving, folder.settings["threshold"])
    aside = [describe_fixed(one, folder.settings) for one in fixed]
    return Findings(ranked_events(free, folder.settings), aside, videos, photos, unfinished, tally)


def write_findings(folder: SearchFolder, findings: Findings) -> None:
    folder.write_lines("events.jsonl", findings.events)
    folder.write_lines("set_aside.jsonl", findings.set_aside)
    write_review_page(
        folder.path / "report.html",
        events=[dict(event) for event in findings.events],
        set_aside=findings.set_aside,
        videos=findings.videos,
        photos=findings.photos,
        model=folder.settings["model"],
        key=digest(folder.path.resolve()),
        summary=findings.tally.summary(),
        left_out=findings.tally.lists() | ({"not finished": findings.unfinished} if findings.unfinished else {}),
    )
