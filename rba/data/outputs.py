"""Which folders and files are rba's own results, so that they are resumed, and never read as input or replaced."""

from dataclasses import dataclass
from pathlib import Path

from rba.shipped import SHIPPED_MODELS
from rba.utils.files import read_json

REPORT, RECORDS = "report.html", ".records"


@dataclass(frozen=True)
class OutputKind:
    """What one command writes into its folder."""

    command: str
    settings_file: str
    format_version: int
    folders: tuple[str, ...]
    summaries: tuple[str, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return *self.folders, *self.summaries, REPORT, RECORDS, self.settings_file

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


SCAN = OutputKind(
    "score", "rba_scan.json", 1, ("maps", "overlays", "previews", "videos"), ("results.jsonl", "coco.json")
)
SEARCH = OutputKind("search", "rba_search.json", 2, ("pictures",), ("events.jsonl", "set_aside.jsonl"))
KINDS = (SCAN, SEARCH)


def is_output(path: Path) -> bool:
    """Whether a scan or a search wrote this file or folder."""
    return any(path.name in kind.names and kind.is_in(path.parent) for kind in KINDS)
