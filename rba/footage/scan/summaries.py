"""What is made from all of a scan's records together."""

from collections.abc import Sequence
from pathlib import Path

from rba.footage.coco import write_coco
from rba.footage.scan.folder import Record, ScanFolder, video_file
from rba.footage.tally import Tally
from rba.media.images import load_image
from rba.media.video import write_video
from rba.reports.findings_page import write_findings_page
from rba.utils.json_object import JsonObject

BOOKKEEPING = ("source_name", "signature")


def _as_coco(record: Record) -> tuple[JsonObject, list[JsonObject]]:
    annotations = []
    for found in record["objects"]:
        x0, y0, x1, y1 = found["box"]
        shape = {"bbox": [x0, y0, x1 - x0, y1 - y0], "area": found["area"]}
        annotations.append(shape | {"score": found["score"], "segmentation": found["mask"]})
    origin = {key: record[key] for key in ("width", "height", "source", "frame", "time")}
    return {"file_name": record["name"], **origin}, annotations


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
    folder.write_lines("results.jsonl", ({k: v for k, v in each.items() if k not in BOOKKEEPING} for each in records))
    write_coco(folder.path / "coco.json", map(_as_coco, records), "unknown")
    write_findings_page(records, folder.settings, tally.lists(), folder.path / "report.html")
    _write_videos(folder.path, records)
    return records
