"""The output folder of a scan: its settings, each frame's files, and what is already done."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image
from pycocotools import mask as rle

from rba.inference.heatmap import to_levels
from rba.inference.objects import UnknownObject, strangeness
from rba.inference.result import Result
from rba.media.images import resize, size_within
from rba.media.video import DecodedFrame
from rba.scanning.inputs import Source
from rba.scanning.ownership import RECORDS, SCAN, OutputFolder
from rba.utils.files import atomic_path, digest, read_json, write_json
from rba.utils.json_object import JsonObject

FILE_FIELDS = ("map", "overlay", "preview", "preview_map")
PREVIEW_SIDE = 640
JPEG_MAX_SIDE = 65_500

Record = JsonObject


def _save(picture: Image.Image, path: Path) -> None:
    with atomic_path(path) as scratch:
        picture.save(scratch, quality=88)


def encoded_mask(found: UnknownObject) -> JsonObject:
    """As COCO RLE."""
    mask = np.zeros(found.image_size, np.uint8, order="F")
    mask[found.window] = found.mask_in_box
    return {"size": list(found.image_size), "counts": rle.encode(mask)["counts"].decode()}


def _describe(found: UnknownObject) -> Record:
    return {"box": list(found.box), "score": found.score, "area": found.area, "mask": encoded_mask(found)}


class ScanFolder(OutputFolder):
    """A frame's record is written after its files, so a frame with a record is complete."""

    layout = SCAN

    def remove_recorded(self) -> None:
        for record in self.records():
            self._forget(record)
            self.remove([*filter(None, map(record.get, FILE_FIELDS)), video_file(record["source_name"])])

    def _record_path(self, location: str, frame: int | None, track: int) -> Path:
        return self.path / RECORDS / f"{digest(location, frame, *[track] * bool(track))}.json"

    def _forget(self, record: Record) -> None:
        self._record_path(record["source"], record["frame"], record.get("track") or 0).unlink()

    def records(self) -> list[Record]:
        return sorted(map(read_json, (self.path / RECORDS).glob("[!.]*.json")), key=lambda record: record["name"])

    def is_done(self, source: Source, number: int | None = None, frame: DecodedFrame | None = None) -> bool:
        path = self._record_path(source.location, number, source.track)
        if not path.is_file():
            return False
        record = read_json(path)
        # The release that wrote no `track` misread some times, mirrors, wide pixels and HDR.
        if frame and "track" not in record and (record["time"] != frame.time or not frame.display.only_turns):
            return False
        files = filter(None, map(record.get, FILE_FIELDS))
        return record["signature"] == source.signature() and all((self.path / file).is_file() for file in files)

    def forget_changed(self, sources: Sequence[Source]) -> None:
        """Drop the records of files that were edited since, such as a video that is now shorter."""
        signatures = {source.location: source.signature() for source in sources}
        for record in self.records():
            if signatures.get(record["source"]) not in (None, record["signature"]):
                self._forget(record)

    def write(
        self,
        source: Source,
        frame: int | None,
        time: float | None,
        result: Result,
        objects: Sequence[UnknownObject],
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
        _save(Image.fromarray(resize(result.image, small)), paths["preview"])
        _save(
            Image.fromarray(to_levels(resize(result.anomaly, small), result.score_range)),
            paths["preview_map"],
        )
        # A frame without objects never outranks one with any, even if something lies outside the region.
        threshold = self.settings["threshold"]
        score = objects[0].score if objects else min(strangeness(result.anomaly, result.second_look), threshold)
        record = {
            "format_version": SCAN.format_version,
            **{"name": name, "source": source.location, "frame": frame, "time": time},
            "track": None if frame is None else source.track,
            **{"width": width, "height": height, "score": score, "objects": list(map(_describe, objects))},
            **files,
            **{"source_name": source.name, "signature": source.signature()},
        }
        write_json(self._record_path(source.location, frame, source.track), record)


def video_file(source_name: str) -> str:
    return f"videos/{source_name}.mp4"
