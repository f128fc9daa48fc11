"""A search that the first release began: a photo, and the first of a video's two chunks."""

import json
import os
import shutil
from pathlib import Path

import pytest

import rba as package
from rba.data.ordinary import open_ordinary
from rba.utils.files import digest

STORED = Path(__file__).parents[1] / "stored/v1"
WRITTEN_IN, WRITTEN_AT = "/footage", 1_700_000_000


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def id_of(event):
    signature = [event["source_bytes"], WRITTEN_AT * 10**9]
    return digest(event["source"], signature, *map(event.get, ("track", "time", "box")), event["mask"]["counts"])


@pytest.fixture
def stored(tmp_path):
    """As if it had been made here: records, pictures and ids are named by the absolute paths of the footage."""
    root, swaps = shutil.copytree(STORED / "search", tmp_path / "footage"), {}
    for name in ("drive.mp4", "photo.png"):
        os.utime(root / name, (WRITTEN_AT, WRITTEN_AT))
        swaps[f"{WRITTEN_IN}/{name}"] = str(root / name)
        swaps[digest(f"{WRITTEN_IN}/{name}", 0)] = digest(str(root / name), 0)
    for event in lines(root / "expected/events.jsonl"):
        swaps[id_of(event)] = id_of(event | {"source": swaps[event["source"]]})
    for path in [path for path in root.rglob("*") if path.is_file()]:
        for old, new in swaps.items():
            if ".json" in path.suffix:
                path.write_text(path.read_text().replace(old, new))
            path = path.rename(path.with_name(path.name.replace(old, new)))
    return root


def test_it_resumes_to_the_same_events_and_its_marks_apply(stored, stand_in, rba):
    model = package.AnomalySegmenter.from_pretrained(STORED / "model", scorer="rba")
    events = package.search([stored / "drive.mp4", stored / "photo.png"], stored / "found", model=model)
    added = {"format_version": 2, "file": None, "spans": []}
    expected = [x | added | {"factors": x["factors"] | {"new": 1}} for x in lines(stored / "expected/events.jsonl")]
    assert events == expected and len(events) == 5
    expected = [thing | {"format_version": 2} for thing in lines(stored / "expected/set_aside.jsonl")]
    assert lines(stored / "found/set_aside.jsonl") == expected
    # The fourth mark is on a thing that goes on into the second chunk, where it has a better frame.
    marked = {event["id"] for event in json.loads((stored / "marks.json").read_text())["events"]}
    assert len(marked & {event["id"] for event in events}) == 3
    assert "3 images with 3 model-labelled" in rba("extract", stored / "marks.json", "--out", stored / "set")[1]
    assert len(open_ordinary([stored / "marks.json"])) == 3
