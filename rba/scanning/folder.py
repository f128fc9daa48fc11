"""The output folder of a scan: its settings, each frame's files, and what is already done."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image
from pycocotools import mask as rle

from rba.data.images import resize, size_within
from rba.errors import RbaError
from rba.files import atomic_path, check_stamp, digest, read_json, stamp, write_json
from rba.inference.heatmap import to_levels
from rba.inference.objects import UnknownObject, strangeness
from rba.inference.result import Result
from rba.json_object import JsonObject
from rba.scanning.inputs import Source
from rba.shipped import SHIPPED_MODELS

FORMAT_VERSION = 1
SETTINGS_FILE = "rba_scan.json"
RECORDS = ".records"
FOLDERS = ("maps", "overlays", "previews", "videos")
SUMMARIES = ("results.jsonl", "coco.json", "report.html")
FILE_FIELDS = ("map", "overlay", "preview", "preview_map")
PREVIEW_SIDE = 640
JPEG_MAX_SIDE = 65_500

Record = JsonObject


def is_output(folder: Path) -> bool:
    """Whether a scan wrote this folder's pictures."""
    return folder.name in FOLDERS and (folder.parent / SETTINGS_FILE).is_file()


def shipped_model_of(folder: Path) -> str | None:
    """The name of the model that began the scan in `folder`, if it comes with the package."""
    stored = read_json(folder / SETTINGS_FILE) if (folder / SETTINGS_FILE).is_file() else {}
    name = stored.get("settings", {}).get("model")
    return name if name in SHIPPED_MODELS else None


def _save(picture: Image.Image, path: Path) -> None:
    with atomic_path(path) as scratch:
        picture.save(scratch, quality=88)


def _describe(found: UnknownObject) -> Record:
    mask = np.zeros(found.image_size, np.uint8, order="F")
    mask[found.window] = found.mask_in_box
    encoded = rle.encode(mask)
    shape = {"size": list(found.image_size), "counts": encoded["counts"].decode()}
    return {"box": list(found.box), "score": found.score, "area": found.area, "mask": shape}


class ScanFolder:
    """A frame's record is written after its files, so a frame with a record is complete."""

    def __init__(self, path: Path, settings: JsonObject) -> None:
        self.path, self.settings = path, settings

    def objection(self) -> str | None:
        """Why writing here would mix with or replace something else, if it would."""
        if self.path.exists() and not self.path.is_dir():
            raise RbaError(f"{self.path} is a file. Choose a folder for --out.")
        if not (self.path / SETTINGS_FILE).is_file():
            taken = [name for name in (*FOLDERS, *SUMMARIES, RECORDS) if (self.path / name).exists()]
            return f"{self.path / taken[0]} exists, and rba did not write it." if taken else None
        stored = read_json(self.path / SETTINGS_FILE)
        check_stamp(stored, FORMAT_VERSION, self.path / SETTINGS_FILE)
        # The weights' fingerprint identifies the model, wherever it has moved.
        earlier = {"second_look": False} | stored["settings"]
        changed = [k for k, v in earlier.items() if k not in ("model", "revision") and self.settings.get(k) != v]
        return f"{self.path} holds results made with other settings ({', '.join(changed)})." if changed else None

    def claim(self, overwrite: bool) -> None:
        """Overwriting removes only files that an earlier scan recorded as its own."""
        if overwrite:
            for record in self.records():
                self._record_path(record["source"], record["frame"]).unlink()
                for file in [*filter(None, map(record.get, FILE_FIELDS)), video_file(record["source_name"])]:
                    if (self.path / file).resolve().is_relative_to(self.path.resolve()):
                        (self.path / file).unlink(missing_ok=True)
            for name in SUMMARIES:
                (self.path / name).unlink(missing_ok=True)
        write_json(self.path / SETTINGS_FILE, stamp(FORMAT_VERSION) | {"settings": dict(self.settings)})

    def _record_path(self, location: str, frame: int | None) -> Path:
        return self.path / RECORDS / f"{digest(location, frame)}.json"

    def records(self) -> list[Record]:
        return sorted(map(read_json, (self.path / RECORDS).glob("[!.]*.json")), key=lambda record: record["name"])

    def is_done(self, source: Source, frame: int | None = None) -> bool:
        path = self._record_path(source.location, frame)
        if not path.is_file():
            return False
        record = read_json(path)
        files = filter(None, map(record.get, FILE_FIELDS))
        return record["signature"] == source.signature() and all((self.path / file).is_file() for file in files)

    def forget_changed(self, sources: Sequence[Source]) -> None:
        """Drop the records of files that were edited since, such as a video that is now shorter."""
        signatures = {source.location: source.signature() for source in sources}
        for record in self.records():
            if signatures.get(record["source"]) not in (None, record["signature"]):
                self._record_path(record["source"], record["frame"]).unlink()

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
            "format_version": FORMAT_VERSION,
            **{"name": name, "source": source.location, "frame": frame, "time": time},
            **{"width": width, "height": height, "score": score, "objects": list(map(_describe, objects))},
            **files,
            **{"source_name": source.name, "signature": source.signature()},
        }
        write_json(self._record_path(source.location, frame), record)


def video_file(source_name: str) -> str:
    return f"videos/{source_name}.mp4"
