"""Training and measuring each run once, however often the command starts and however many run at a time."""

import logging
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from experiments.measuring import Figures, Measurer
from experiments.study import Run
from rba.training.checkpoints import CHECKPOINT_FILE
from rba.training.run import finetune, train
from rba.utils.files import check_stamp, digest, read_json, stamp, write_json

FORMAT_VERSION = 1

logger = logging.getLogger(__name__)


class Runner:
    def __init__(self, folder: Path, measurer: Measurer) -> None:
        self.folder, self.measurer = folder, measurer

    def complete(self, runs: list[Run]) -> dict[Run, Figures]:
        # The first pass leaves out what another process is working on; the second waits for it.
        for number, run in enumerate(runs, 1):
            logger.info("Run %d of %d: %s", number, len(runs), run.name)
            with suppress(Timeout):
                self._figures(run, wait=False)
        return {run: self._figures(run, wait=True) for run in runs}

    def _lock(self, name: str, wait: bool) -> FileLock:
        (self.folder / "locks").mkdir(parents=True, exist_ok=True)
        return FileLock(self.folder / "locks" / name, timeout=-1 if wait else 0)

    def _model(self, run: Run, wait: bool) -> Path:
        out = self.folder / run.name
        with self._lock(run.name, wait):
            # The checkpoint goes last, once the model is whole.
            if (out / CHECKPOINT_FILE).is_file() or not (out / "rba_config.json").is_file():
                if run.parent is None:
                    train(out=out, **run.settings)
                else:
                    finetune(model=self._model(run.parent, wait), out=out, **run.settings)
        return out

    def _figures(self, run: Run, wait: bool) -> Figures:
        path = self.folder / "figures" / f"{run.name}-{digest(self.measurer.fingerprint, run.scorers)}.json"
        with self._lock(path.stem, wait):
            if not path.is_file():
                figures = self.measurer.measure(self._model(run, wait), run.scorers)
                write_json(path, stamp(FORMAT_VERSION) | {"settings": run.settings, "figures": figures})
        stored = read_json(path)
        check_stamp(stored, FORMAT_VERSION, path)
        return stored["figures"]
