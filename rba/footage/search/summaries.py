"""What is made from all of a search's records together."""

from dataclasses import dataclass

from rba.footage.search.cameras import set_aside
from rba.footage.search.events import Event, describe_fixed, ranked_events
from rba.footage.search.folder import SearchFolder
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
    tracklets, moving, photos = [], {}, 0
    videos: list[JsonObject] = []
    unfinished = []
    for plan in folder.plans():
        chunks, location = folder.chunks(plan), plan.source.location
        tracklets += [(plan, tracklet) for chunk in chunks for tracklet in chunk.tracklets]
        moving[plan.source] = sum(chunk.moving for chunk in chunks)
        if len(chunks) < plan.chunks and location not in tally.given:
            unfinished.append(f"{location}: {len(chunks)} of {plan.chunks} parts. Search it again to finish.")
        if not any(chunk.frames for chunk in chunks):
            if location in tally.given - tally.failed.keys():
                tally.fail(location, no_frames(location))
        elif plan.duration is None:
            photos += 1
        else:
            videos.append({"name": plan.source.name, "duration": round(plan.duration, 3)})
            if (damage := [time for chunk in chunks for time in chunk.damage]) and location in tally.given:
                tally.damaged[location] = describe_damage(location, damage)
    fixed, free = set_aside(tracklets, moving, folder.settings["threshold"])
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
