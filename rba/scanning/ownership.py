"""Which folders and files are rba's own results, so that they are resumed, and never read as input or replaced."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from rba.data.marks import SCAN_FILE, SEARCH_FILE
from rba.errors import RbaError
from rba.shipped import SHIPPED_MODELS
from rba.utils.files import check_stamp, read_json, stamp, write_json
from rba.utils.json_object import JsonObject

RECORDS = ".records"


@dataclass(frozen=True)
class Layout:
    """What one command writes into its folder."""

    command: str
    format_version: int
    settings_file: str
    folders: tuple[str, ...]
    summaries: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return *self.folders, *self.summaries, RECORDS, self.settings_file

    def is_in(self, folder: Path) -> bool:
        return (folder / self.settings_file).is_file()

    def _stored(self, folder: Path, setting: str) -> str | None:
        stored = read_json(folder / self.settings_file) if self.is_in(folder) else {}
        return stored.get("settings", {}).get(setting)

    def precision(self, folder: Path) -> str | None:
        """The precision at which the work in `folder` began."""
        return self._stored(folder, "precision")

    def shipped_model(self, folder: Path) -> str | None:
        """The name of the model that began the work in `folder`, if it comes with the package."""
        name = self._stored(folder, "model")
        return name if name in SHIPPED_MODELS else None


SCAN = Layout(
    "score", 1, SCAN_FILE, ("maps", "overlays", "previews", "videos"), ("results.jsonl", "coco.json", "report.html")
)
SEARCH = Layout("search", 1, SEARCH_FILE, ("pictures",), ("events.jsonl", "set_aside.jsonl", "report.html"))
LAYOUTS = (SCAN, SEARCH)


def is_output(path: Path) -> bool:
    """Whether a scan or a search wrote this file or folder."""
    return any(path.name in layout.names and layout.is_in(path.parent) for layout in LAYOUTS)


class OutputFolder:
    """A folder that holds the results of one command with one choice of settings."""

    layout: Layout

    def __init__(self, path: Path, settings: JsonObject) -> None:
        self.path, self.settings = path, settings

    def _objection(self) -> str | None:
        if not self.layout.is_in(self.path):
            taken = [name for name in self.layout.names if (self.path / name).exists()]
            return f"{self.path / taken[0]} exists, and rba did not write it." if taken else None
        stored = read_json(self.path / self.layout.settings_file)
        check_stamp(stored, self.layout.format_version, self.path / self.layout.settings_file)
        # The weights' fingerprint identifies the model, wherever it has moved.
        earlier = {"second_look": False} | stored["settings"]
        changed = [k for k, v in earlier.items() if k not in ("model", "revision") and self.settings.get(k) != v]
        return f"{self.path} holds results made with other settings ({', '.join(changed)})." if changed else None

    def check(self, overwrite: bool) -> None:
        """Refuse if writing here would mix with or replace something else."""
        if self.path.exists() and not self.path.is_dir():
            raise RbaError(f"{self.path} is a file. Choose a folder for --out.")
        for other in LAYOUTS:
            if other is not self.layout and other.is_in(self.path):
                raise RbaError(f"{self.path} holds the results of rba {other.command}. Choose another --out.")
        if not overwrite and (objection := self._objection()):
            raise RbaError(f"{objection} Choose another --out, or pass --overwrite.")

    def remove(self, files: Iterable[str]) -> None:
        for file in files:
            if (self.path / file).resolve().is_relative_to(self.path.resolve()):
                (self.path / file).unlink(missing_ok=True)

    def remove_recorded(self) -> None:
        """Remove the records, and the files that they name."""
        raise NotImplementedError

    def claim(self, overwrite: bool) -> None:
        """Overwriting removes only files that an earlier run recorded as its own."""
        if overwrite:
            self.remove_recorded()
            self.remove(self.layout.summaries)
        content = stamp(self.layout.format_version) | {"settings": dict(self.settings)}
        write_json(self.path / self.layout.settings_file, content)
