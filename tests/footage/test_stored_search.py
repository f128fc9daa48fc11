import json

from stored_search import its_model, lines, moved_to

import rba as package
from rba.data.ordinary import open_ordinary


def test_a_search_of_the_first_release_resumes_to_the_same_events_and_its_marks_apply(stand_in, rba, tmp_path):
    stored, model = moved_to(tmp_path), its_model()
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
