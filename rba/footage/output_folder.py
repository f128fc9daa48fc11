"""Starting or resuming a command's work in its output folder."""

import json
import logging
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from pathlib import Path

from rba.data.outputs import KINDS, REPORT, OutputKind
from rba.errors import RbaError
from rba.footage.inputs import Source, require_sources
from rba.footage.tally import Tally
from rba.inference.runtime.processes import Processes
from rba.inference.segmenter import AnomalySegmenter
from rba.models.networks.parts import fingerprint
from rba.scoring import scorer_name
from rba.utils.files import check_stamp, read_json, stamp, write_json, write_text
from rba.utils.json_object import JsonObject

logger = logging.getLogger(__name__)


def model_settings(segmenter: AnomalySegmenter) -> JsonObject:
    """All that shapes a segmenter's objects."""
    low, high = segmenter.scorer.score_range(len(segmenter.class_names))
    return segmenter.describe() | {
        "scorer": scorer_name(segmenter.scorer),
        "scorer_state": fingerprint(segmenter.scorer.state_dict()),
        "score_range": [round(low, 5), round(high, 5)],
        "threshold": round((low + high) / 2, 5) if segmenter.threshold is None else segmenter.threshold,
    }


class OutputFolder(ABC):
    """A folder that holds the results of one command with one choice of settings."""

    kind: OutputKind

    def __init__(self, path: Path, settings: JsonObject) -> None:
        self.path, self.settings, self._settings_file = path, settings, path / self.kind.settings_file

    def _objection(self) -> str | None:
        if not self.kind.is_in(self.path):
            taken = [name for name in self.kind.names if (self.path / name).exists()]
            return f"{self.path / taken[0]} exists, and rba did not write it." if taken else None
        check_stamp(stored := read_json(self._settings_file), self.kind.format_version, self._settings_file)
        # The weights' fingerprint identifies the model, wherever it has moved.
        earlier = {"second_look": False, "fps": None} | stored["settings"]
        changed = [k for k, v in earlier.items() if k not in ("model", "revision") and self.settings.get(k) != v]
        return f"{self.path} holds results made with other settings ({', '.join(changed)})." if changed else None

    def _check(self, overwrite: bool) -> None:
        """Refuse if writing here would mix with or replace something else."""
        if self.path.exists() and not self.path.is_dir():
            raise RbaError(f"{self.path} is a file. Choose a folder for --out.")
        for other in KINDS:
            if other is not self.kind and other.is_in(self.path):
                raise RbaError(f"{self.path} holds the results of rba {other.command}. Choose another --out.")
        if not overwrite and (objection := self._objection()):
            raise RbaError(f"{objection} Choose another --out, or pass --overwrite.")

    def remove(self, files: Iterable[str]) -> None:
        for file in files:
            if (self.path / file).resolve().is_relative_to(self.path.resolve()):
                (self.path / file).unlink(missing_ok=True)

    def write_lines(self, name: str, lines: Iterable[object]) -> None:
        write_text(self.path / name, "".join(json.dumps(line) + "\n" for line in lines))

    @abstractmethod
    def names(self) -> dict[str, str]:
        """The names that earlier runs gave to locations."""

    @abstractmethod
    def forget(self, changed: Sequence[Source] | None) -> None:
        """Remove the records of these sources if their files were edited since, or with None all records."""

    def start(self, inputs: Sequence[str], overwrite: bool, processes: Processes) -> tuple[list[Source], Tally]:
        """Overwriting removes only files that an earlier run recorded as its own."""
        self._check(overwrite)
        sources, tally = require_sources(inputs, {} if overwrite else self.names(), self.settings.get("fps"))
        processes.gather(None)  # No process writes before all have looked.
        if processes.is_first:
            for line in tally.failed.values():
                logger.error("%s", line)
            self.forget(None if overwrite else sources)
            self.remove((*self.kind.summaries, REPORT) if overwrite else ())
            write_json(self._settings_file, stamp(self.kind.format_version) | {"settings": self.settings})
        processes.gather(None)
        return sources, tally
