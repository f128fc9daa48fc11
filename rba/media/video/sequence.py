"""Numbered image files, read like a video."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rba.errors import RbaError
from rba.media.images import load_image, resize

NUMBER = re.compile(r"[0-9]+")


def name_pattern(path: Path) -> Path:
    """What the files of one series share: `frame0012.jpg` gives `frame%d.jpg`."""
    return path.with_name(NUMBER.sub("%d", path.stem) + path.suffix)


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A key that puts 9 before 10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", name))], name


@dataclass(frozen=True, eq=False)
class StillFrame:
    time: float
    image: np.ndarray

    @property
    def size(self) -> tuple[int, int]:
        return self.image.shape[0], self.image.shape[1]

    def pixels(self, size: tuple[int, int] | None = None) -> np.ndarray:
        return resize(self.image, size or self.size)


class SequenceReader:
    """Shows each of `files` for 1/`fps` seconds. It has `VideoReader`'s methods."""

    recorded = None

    def __init__(self, folder: Path, files: Sequence[str], fps: float) -> None:
        self._folder, self._files, self.period = folder, files, 1 / fps
        self.damage: list[float] = []
        self._number = -1
        self._shown: StillFrame | None = None

    def close(self) -> None:
        self._shown = None

    def duration(self) -> float:
        return len(self._files) * self.period

    def at(self, time: float) -> StillFrame | None:
        """In place of a file that cannot be read, the next one that can."""
        number = int((time + 0.0005) / self.period)
        if number > self._number:
            self._shown = None
            for index in range(number, len(self._files)):
                self._number, shown_at = index, round(index * self.period, 3)
                try:
                    self._shown = StillFrame(shown_at, load_image(self._folder / self._files[index]))
                    break
                except RbaError:
                    self.damage.append(shown_at)
        return self._shown
