"""What is made from all of a search's records together."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from rba.media.video import describe_damage, no_frames
from rba.reports.review_page import write_review_page
from rba.scanning.tally import Tally
from rba.searching.cameras import set_aside
from rba.searching.events import Event, describe_fixed, ranked_events
from rba.searching.folder import SearchFolder
from rba.utils.files import digest, write_text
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
    pieces, moving, photos = [], {}, 0
    videos: list[JsonObject] = []
    unfinished = []
    for plan in folder.plans():
        parts, location = folder.parts(plan), plan.source.location
        pieces += [(plan, piece) for part in parts for piece in part.pieces]
        moving[plan.source] = sum(part.moving for part in parts)
        if len(parts) < plan.parts and location not in tally.given:
            unfinished.append(f"{location}: {len(parts)} of {plan.parts} parts. Search it again to finish.")
        if not any(part.frames for part in parts):
            if location in tally.given - tally.failed.keys():
                tally.fail(location, no_frames(location))
        elif plan.duration is None:
            photos += 1
        else:
            videos.append({"name": plan.source.name, "duration": round(plan.duration, 3)})
            if (damage := [time for part in parts for time in part.damage]) and location in tally.given:
                tally.damaged[location] = describe_damage(location, damage)
    fixed, free = set_aside(pieces, moving, folder.settings["threshold"])
    aside = [describe_fixed(one, folder.settings) for one in fixed]
    return Findings(ranked_events(free, folder.settings), aside, videos, photos, unfinished, tally)


def _write_lines(path: Path, lines: Iterable[object]) -> None:
    write_text(path, "".join(json.dumps(line) + "\n" for line in lines))


def write_findings(folder: SearchFolder, findings: Findings) -> None:
    _write_lines(folder.path / "events.jsonl", findings.events)
    _write_lines(folder.path / "set_aside.jsonl", findings.set_aside)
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
