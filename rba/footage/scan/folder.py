"""The output folder of a scan: its settings, each frame's files, and what is already done."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image

from rba.data.outputs import RECORDS, SCAN
from rba.footage.coco import encoded_mask
from rba.footage.inputs import Source
from rba.footage.output_folder import OutputFolder
from rba.inference.heatmap import to_levels
from rba.inference.objects import UnknownObject, strangeness
from rba.inference.result import Result
from rba.media.images import size_within
from rba.media.video import DecodedFrame
from rba.utils.files import atomic_path, digest, read_json, write_json
from rba.utils.json_object import JsonObject

FILE_FIELDS = ("map", "overlay", "preview", "preview_map")
PREVIEW_SIDE = 640
JPEG_MAX_SIDE = 65_500

Record = JsonObject


def _save(picture: Image.Image, path: Path) -> None:
    with atomic_path(path) as scratch:
        picture.save(scratch, quality=88)


def _reduced(values: np.ndarray, size: tuple[int, int]) -> Image.Image:
    """By a whole factor first, which costs far less than filtering all the pixels."""
    return Image.fromarray(values).resize((size[1], size[0]), Image.Resampling.BILINEAR, reducing_gap=1)


def _describe(found: UnknownObject) -> Record:
    return {"box": list(found.box), "score": found.score, "area": found.area, "mask": encoded_mask(found)}


class ScanFolder(OutputFolder):
    """A frame's record is written after its files, so a frame with a record is complete."""

    kind = SCAN

    def names(self) -> dict[str, str]:
        return {record["source"]: record["source_name"] for record in self.records() if not record.get("track")}

    def forget(self, changed: Sequence[Source] | None) -> None:
        signatures = {source.location: source.signature() for source in changed or ()}
        for record in self.records():
            if changed is None or signatures.get(record["source"]) not in (None, record["signature"]):
                self._record_path(record["source"], record["frame"], record.get("track") or 0).unlink()
            if changed is None:
                self.remove([*filter(None, map(record.get, FILE_FIELDS)), video_file(record["source_name"])])

    def _record_path(self, location: str, frame: int | None, stream: int) -> Path:
        return self.path / RECORDS / f"{digest(location, frame, *[stream] * bool(stream))}.json"

    def records(self) -> list[Record]:
        return sorted(map(read_json, (self.path / RECORDS).glob("[!.]*.json")), key=lambda record: record["name"])

    def is_done(self, source: Source, number: int | None = None, frame: DecodedFrame | None = None) -> bool:
        path = self._record_path(source.location, number, source.stream)
        if not path.is_file():
            return False
        record = read_json(path)
        # The release that wrote no `track` misread some times, mirrors, wide pixels and HDR.
        if frame and "track" not in record and (record["time"] != frame.time or not frame.display.only_turns):
            return False
        files = filter(None, map(record.get, FILE_FIELDS))
        return record["signature"] == source.signature() and all((self.path / file).is_file() for file in files)

    def write(
        self, source: Source, frame: int | None, time: float | None, result: Result, objects: Sequence[UnknownObject]
    ) -> None:
        name = source.name if frame is None else f"{source.name}/{frame:06d}"
        height, width = result.anomaly.shape
        files = {
            "map": f"maps/{name}.npy" if self.settings["maps"] else None,
            "overlay": f"overlays/{name}.{'jpg' if max(height, width) <= JPEG_MAX_SIDE else 'png'}",
            "preview": f"previews/{name}.jpg",
            "preview_map": f"previews/{name}.png",
        }
        paths = {kind: self.path / file for kind, file in files.items() if file}
        if "map" in paths:
            with atomic_path(paths["map"]) as scratch:
                np.save(scratch, result.anomaly)
        _save(result.overlay(objects), paths["overlay"])
        small = size_within((height, width), PREVIEW_SIDE)
        _save(_reduced(result.image, small), paths["preview"])
        _save(
            Image.fromarray(to_levels(np.asarray(_reduced(result.anomaly, small)), result.score_range)),
            paths["preview_map"],
        )
        # A frame without objects never outranks one with any, even if something lies outside the region.
        threshold = self.settings["threshold"]
        score = objects[0].score if objects else min(strangeness(result.anomaly, result.second_look), threshold)
        record = {
            "format_version": SCAN.format_version,
            **{"name": name, "source": source.location, "frame": frame, "time": time},
            "track": None if frame is None else source.stream,
            **{"width": width, "height": height, "score": score, "objects": list(map(_describe, objects))},
            **files,
            **{"source_name": source.name, "signature": source.signature()},
        }
        write_json(self._record_path(source.location, frame, source.stream), record)


def video_file(source_name: str) -> str:
    return f"videos/{source_name}.mp4"
