"""The findings page and the review page in a real browser."""

import io
import json
import os
import shutil

import numpy as np
import pytest
from builders import photo, save
from clips import BLUE, YELLOW, drive, passing
from PIL import Image
from stored_search import its_model, moved_to

import rba as package
from rba.data.marks import read_marks
from rba.reports.findings_page import write_findings_page
from rba.reports.review_page import write_review_page

pytestmark = pytest.mark.slow

MARKUP = '<img src=x onerror="document.title=1"> #?%&.png'


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if chromium is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        opened = playwright.chromium.launch(executable_path=chromium).new_page()
        problems = []
        opened.on("pageerror", problems.append)
        opened.on("requestfailed", lambda request: "ABORTED" in request.failure or problems.append(request.url))
        opened.on("request", lambda request: request.url.startswith(("file:", "data:")) or problems.append(request.url))
        yield opened
        assert not problems


def set_threshold(page, value):
    page.evaluate("value => { threshold.value = value; threshold.dispatchEvent(new Event('input')); }", value)


def test_ten_thousand_frames_with_names_that_stay_text(page, rba, model_folder, tmp_path):
    rba("score", save(tmp_path / MARKUP, photo()), "--model", model_folder, "--out", tmp_path / "out")
    record = json.loads((tmp_path / "out/results.jsonl").read_text())
    settings = json.loads((tmp_path / "out/rba_scan.json").read_text())["settings"] | {"score_range": [0, 1]}
    records = [record | {"name": f"</script>{n} {MARKUP}", "score": n / 10_000} for n in range(10_000)]
    write_findings_page(records, settings, {"could not be read": [MARKUP]}, tmp_path / "out/report.html")
    page.goto((tmp_path / "out/report.html").as_uri())
    assert page.locator("figure").count() == 20
    assert page.locator(".name").first.text_content() == f"</script>9999 {MARKUP}"
    set_threshold(page, 0.75)
    page.check("#flagged")
    page.click("#next")
    assert (page.text_content("#count"), page.text_content("#page")) == ("2,499", "2 of 125")
    page.fill("#search", ">7600 ")
    page.wait_for_function("[...document.images].every((image) => image.naturalWidth === 96)")
    assert page.locator("figure").count() == 1 and page.title() == "Findings"


def test_the_slider_repaints_the_overlay(page, rba, model_folder, tmp_path):
    rba(
        "score",
        save(tmp_path / "a.png", photo()),
        "--model",
        model_folder,
        "--out",
        tmp_path / "out",
        "--min-area",
        10**6,
    )
    save(tmp_path / "out/previews/a.png.png", np.tile(np.linspace(0, 255, 96).astype(np.uint8), (64, 1)))
    rba("score", tmp_path / "a.png", "--model", model_folder, "--out", tmp_path / "out", "--min-area", 10**6)
    page.goto(shutil.copy(tmp_path / "out/report.html", tmp_path / "alone.html").as_uri())

    def picture(position):
        set_threshold(page, -np.tanh(1) * (1 - position))
        return np.asarray(Image.open(io.BytesIO(page.locator(".marked").screenshot()))).astype(int)

    clear = picture(1.01)
    shares = [(np.abs(picture(position) - clear).sum(-1) > 10).mean() for position in (0.25, 0.75)]
    assert shares == pytest.approx([0.75, 0.25], abs=0.04)


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)
    return page.text_content("#progress")


def test_marks_are_made_kept_saved_and_loaded(page, stand_in, tmp_path):
    def things(time):
        cones = passing(time, 0, 1, BLUE, y=10) + passing(time, 6, 7, BLUE, y=10)
        return [(YELLOW, (0, 84, 160, 96)), *passing(time, 0, 3), *cones]

    package.search(drive(tmp_path / f"{MARKUP}.mp4", 8, things), tmp_path / "out", model=stand_in)
    page.goto((tmp_path / "out/report.html").as_uri())
    page.click("#aside summary")
    page.wait_for_function("[...document.images].every((image) => image.naturalWidth > 0)")
    page.wait_for_function("document.querySelector('video').currentTime > 0")
    assert page.locator(".card").count() == 2 and page.locator("#aside figure").count() == 1
    assert page.locator(".name").first.text_content() == f"{MARKUP}.mp4" and page.title() == "Events"
    assert press(page, "s", "o") == "1 strange, 2 ordinary, 0 unmarked"
    assert press(page, "z", "ArrowRight", "Shift+S") == "2 strange, 0 ordinary, 1 unmarked"
    assert press(page, "ArrowUp", "o") == "1 strange, 1 ordinary, 1 unmarked"
    page.reload()
    assert press(page) == "1 strange, 1 ordinary, 1 unmarked"
    with page.expect_download() as download:
        press(page, "w")
    download.value.save_as(tmp_path / download.value.suggested_filename)
    saved = {event.span: event.mark for event in read_marks(tmp_path / "marks.json", "strange")}
    assert saved == {(0, 3): "ordinary", (0, 1): None, (6, 7): "strange"}
    assert press(page, "u", "u") == "0 strange, 0 ordinary, 3 unmarked"
    page.set_input_files("#file", tmp_path / "marks.json")
    page.wait_for_function("progress.textContent.startsWith('1 strange, 1 ordinary')")
    page.set_input_files("#file", tmp_path / "out/rba_search.json")
    page.wait_for_function("notice.textContent.includes('holds no marks')")


def test_marks_of_the_first_release_load_after_its_search_is_finished(page, stand_in, tmp_path):
    stored, model = moved_to(tmp_path), its_model()
    package.search(stored / "drive.mp4", stored / "found", model=model)
    page.goto((stored / "found/report.html").as_uri())
    page.set_input_files("#file", stored / "marks.json")
    page.wait_for_function("progress.textContent == '3 strange, 1 ordinary, 1 unmarked'")


def test_ten_thousand_events_make_one_page_of_cards(page, stand_in, tmp_path):
    clip = drive(tmp_path / "a.mp4", 2, lambda time: passing(time, 0, 2))
    (event,) = package.search(clip, tmp_path / "out", model=stand_in)
    videos = [{"name": f"</script>{number} {MARKUP}", "duration": 1000} for number in range(100)]
    events = [
        event
        | {"id": str(n), "group": 1 + n % 2000, "name": videos[n % 100]["name"], "start": n / 10, "end": n / 10 + 2}
        for n in range(10_000)
    ]
    rest = {"set_aside": [], "photos": 0, "model": MARKUP, "key": "k", "summary": "", "left_out": {"skipped": [MARKUP]}}
    write_review_page(tmp_path / "out/report.html", events=events, videos=videos, **rest)
    page.goto((tmp_path / "out/report.html").as_uri())
    assert page.locator(".card").count() == 20 and page.locator(".video").count() == 100
    assert press(page, *"s" * 21) == "105 strange, 0 ordinary, 9,895 unmarked"
    assert page.text_content("#page") == "2 of 100" and page.text_content(".chosen .rank") == "#22"
    page.locator(".timeline").nth(30).click()
    assert page.text_content(".chosen .name") == f"</script>30 {MARKUP}"
    assert page.text_content(".chosen .when").startswith("8:23.0")
    page.select_option("#show", "strange")
    page.fill("#search", ">7 ")
    assert page.locator(".card").count() == 1 and page.title() == "Events"
