"""A search that the first release began: a photo, and the first of a video's two chunks."""

import json
import os
import shutil
from pathlib import Path

from rba import AnomalySegmenter
from rba.utils.files import digest

STORED = Path(__file__).parent / "stored/v1"
WRITTEN_IN, WRITTEN_AT = "/footage", 1_700_000_000


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def its_model():
    return AnomalySegmenter.from_pretrained(STORED / "model", scorer="rba")


def id_of(event):
    signature = [event["source_bytes"], WRITTEN_AT * 10**9]
    return digest(event["source"], signature, *map(event.get, ("track", "time", "box")), event["mask"]["counts"])


def moved_to(tmp_path):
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
