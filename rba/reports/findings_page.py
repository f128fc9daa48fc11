"""The page that ranks scored frames."""

import os
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

from rba.inference.heatmap import COLOURS, STOPS
from rba.json_object import JsonObject
from rba.reports.pages import data_uri, write_page

# The top frames' pictures go into the page itself, so that it still shows them when sent on alone.
EMBEDDED_FRAMES = 40


def write_findings_page(
    records: Sequence[JsonObject], settings: JsonObject, failures: Sequence[str], path: Path
) -> None:
    def link(file: str, embedded: bool = False) -> str:
        if embedded and (path.parent / file).is_file():
            return data_uri((path.parent / file).read_bytes(), "png" if file.endswith(".png") else "jpeg")
        return quote(os.fsencode(file))

    frames = [
        {
            "name": record["name"],
            "time": record["time"],
            "score": round(record["score"], 5),
            "size": [record["width"], record["height"]],
            "boxes": [found["box"] for found in record["objects"]],
            "overlay": link(record["overlay"]),
            "photo": link(record["preview"], rank < EMBEDDED_FRAMES),
            "heat": link(record["preview_map"], rank < EMBEDDED_FRAMES),
        }
        for rank, record in enumerate(sorted(records, key=lambda record: -record["score"]))
    ]
    low, high = settings["score_range"]
    write_page(
        path,
        "findings.html",
        report={"frames": frames, "low": low, "high": high, "threshold": settings["threshold"]},
        model=settings["model"],
        scorer=settings["scorer"],
        failures=failures,
        tables=[" ".join(f"{value / 255:.3f}" for value in channel) for channel in COLOURS.T[:3]],
        gradient=", ".join(f"rgb({r:.0f} {g:.0f} {b:.0f}) {at:.0%}" for at, r, g, b, _ in STOPS),
    )
