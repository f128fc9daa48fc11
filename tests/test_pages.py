"""The findings page in a real browser."""

import io
import json
import os
import shutil

import numpy as np
import pytest
from builders import photo, save
from PIL import Image

from rba.reports.findings_page import write_findings_page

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
