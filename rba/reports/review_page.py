"""The page on which a search's events are looked at and marked."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from rba.data import marks
from rba.reports.pages import link_to, write_page
from rba.utils.files import stamp
from rba.utils.json_object import JsonObject

# The first groups' pictures go into the page itself, so that it still shows them when sent on alone.
EMBEDDED_GROUPS = 20


def write_review_page(
    path: Path,
    *,
    events: Sequence[JsonObject],
    set_aside: Sequence[JsonObject],
    videos: Sequence[JsonObject],
    photos: int,
    model: str,
    key: str,
    summary: str,
    left_out: Mapping[str, Sequence[str]],
) -> None:
    """`events` and `set_aside` are the lines of their files. The browser keeps the marks under `key`."""

    def linked(thing: JsonObject, embedded: bool) -> JsonObject:
        pictures = {kind: file and link_to(path.parent, file, embedded) for kind, file in thing["pictures"].items()}
        return thing | {"pictures": pictures}

    shown, groups = [], 0
    for event in events:
        is_first, groups = event["group"] > groups, max(groups, event["group"])
        shown.append(linked(event, is_first and groups <= EMBEDDED_GROUPS))
    review = {"events": shown, "videos": videos, "key": key, "stamp": stamp(marks.FORMAT_VERSION)}
    write_page(
        path,
        "review.html",
        review=review | {"file": marks.MARKS_FILE},
        set_aside=[linked(thing, False) for thing in set_aside],
        groups=groups,
        photos=photos,
        model=model,
        summary=summary,
        left_out=left_out,
    )
