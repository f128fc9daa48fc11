"""What is made from all of a scan's records together."""

import json
from collections.abc import Sequence
from pathlib import Path

from rba.media.images import load_image
from rba.media.video import write_video
from rba.reports.findings_page import write_findings_page
from rba.scanning.folder import Record, ScanFolder, video_file
from rba.scanning.ownership import SCAN
from rba.scanning.tally import Tally
from rba.utils.files import stamp, write_text
from rba.utils.json_object import JsonObject

BOOKKEEPING = ("source_name", "signature")


def coco(records: Sequence[Record]) -> JsonObject:
    images, annotations = [], []
    for image_id, record in enumerate(records, 1):
        origin = {key: record[key] for key in ("width", "height", "source", "frame", "time")}
        images.append({"id": image_id, "file_name": record["name"], **origin})
        for found in record["objects"]:
            x0, y0, x1, y1 = found["box"]
            annotations.append(
                {
                    **{
                        "image_id": image_id,
                        "category_id": 1,
                        "iscrowd": 0,
                        "bbox": [x0, y0, x1 - x0, y1 - y0],
                    },
                    **{"area": found["area"], "score": found["score"], "segmentation": found["mask"]},
                }
            )
    return {
        "info": {"description": "Unknown objects, model-labelled by rba", **stamp(SCAN.format_version)},
        "licenses": [],
        "categories": [{"id": 1, "name": "unknown", "supercategory": "unknown"}],
        "images": images,
        "annotations": [{"id": number, **annotation} for number, annotation in enumerate(annotations, 1)],
    }


def _write_videos(folder: Path, records: Sequence[Record]) -> None:
    videos: dict[str, list[Record]] = {}
    for record in records:
        if record["frame"] is not None and (folder / record["overlay"]).is_file():
            videos.setdefault(record["source_name"], []).append(record)
    for name, frames in videos.items():
        target = folder / video_file(name)
        newest = max((folder / frame["overlay"]).stat().st_mtime_ns for frame in frames)
        if not target.is_file() or target.stat().st_mtime_ns < newest:
            frames.sort(key=lambda frame: frame["frame"])
            write_video(target, ((frame["time"], load_image(folder / frame["overlay"])) for frame in frames))


def write_summaries(folder: ScanFolder, tally: Tally) -> list[Record]:
    records = [
        record | {"track": record.get("track", None if record["frame"] is None else 0)} for record in folder.records()
    ]
    lines = (json.dumps({k: v for k, v in record.items() if k not in BOOKKEEPING}) + "\n" for record in records)
    write_text(folder.path / "results.jsonl", "".join(lines))
    write_text(folder.path / "coco.json", json.dumps(coco(records)))
    write_findings_page(records, folder.settings, tally.lists(), folder.path / "report.html")
    _write_videos(folder.path, records)
    return records
