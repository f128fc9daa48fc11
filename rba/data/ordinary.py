"""Frames without labels that hold nothing strange, from folders of images and videos."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from PIL import Image

from rba.data.discovery import IMAGE_SUFFIXES, find_files
from rba.data.frames import file_signature
from rba.data.images import load_image
from rba.data.video import VIDEO_SUFFIXES, duration_of, frames_at
from rba.errors import MissingFileError, RbaError
from rba.files import PathLike, digest

SECONDS_BETWEEN_FRAMES = 0.5
# Video frames wait in memory, at about 0.4 MB each.
MOST_VIDEO_FRAMES = 1000


@dataclass(frozen=True)
class OrdinaryFrames:
    """Each of `stored` is an image file, or a video's frame as JPEG."""

    stored: Sequence[Path | bytes] = ()
    videos: int = 0

    def __len__(self) -> int:
        return len(self.stored)

    def __getitem__(self, index: int) -> np.ndarray:
        frame = self.stored[index]
        return load_image(Image.open(io.BytesIO(frame)) if isinstance(frame, bytes) else frame)

    def spread(self, count: int) -> "OrdinaryFrames":
        """At most `count` frames, evenly spaced."""
        chosen = np.linspace(0, len(self) - 1, min(count, len(self))).round().astype(int)
        return OrdinaryFrames([self.stored[index] for index in chosen], self.videos)

    def describe(self) -> str:
        filmed = sum(isinstance(frame, bytes) for frame in self.stored)
        return f"{len(self)} ordinary frames" + (f", {filmed} of them from {self.videos} videos" if filmed else "")

    @cached_property
    def fingerprint(self) -> str:
        return digest([file_signature(frame) if isinstance(frame, Path) else len(frame) for frame in self.stored])


def _files(source: PathLike) -> list[Path]:
    path = Path(source).expanduser()
    if not path.exists():
        raise MissingFileError(f"There is no {path}. Give --ordinary a folder of images or videos, or one such file.")
    files = find_files(path, IMAGE_SUFFIXES | VIDEO_SUFFIXES) if path.is_dir() else [path]
    if not files:
        raise RbaError(f"{path} holds no image or video. Check the path given to --ordinary.")
    return files


def _packed(image: np.ndarray) -> bytes:
    content = io.BytesIO()
    Image.fromarray(image).save(content, "JPEG", quality=95, subsampling=0)
    return content.getvalue()


def open_ordinary(sources: Sequence[PathLike]) -> OrdinaryFrames:
    """Every image, and two frames for each second of video, or fewer if there are hours of it."""
    files = list({file.resolve(): file for source in sources for file in _files(source)}.values())
    seconds = {file: duration_of(file) for file in files if file.suffix.lower() in VIDEO_SUFFIXES}
    step = max(SECONDS_BETWEEN_FRAMES, sum(seconds.values()) / MOST_VIDEO_FRAMES)
    stored: list[Path | bytes] = []
    for file in files:
        if file in seconds:
            stored += map(_packed, frames_at(file, np.arange(0, max(seconds[file], step / 2), step).tolist()))
        else:
            stored.append(file)
    return OrdinaryFrames(stored, len(seconds))
