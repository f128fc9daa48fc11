"""Reading and writing video through PyAV."""

from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from rba.data.images import resize
from rba.errors import RbaError, first_line, import_extra
from rba.files import atomic_path

VIDEO_SUFFIXES = frozenset({".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".mts", ".ts", ".wmv"})
MILLISECONDS = Fraction(1, 1000)


def _av() -> Any:
    return import_extra("av", "video", "Video")


def read_video(path: Path, wanted: Callable[[int], bool]) -> Iterator[tuple[int, float, np.ndarray]]:
    """The number, the time in seconds and the upright image of each frame whose number is `wanted`."""
    av = _av()
    try:
        # A playlist in disguise could otherwise make FFmpeg open other files or hosts.
        with av.open(str(path.absolute()), options={"protocol_whitelist": "file"}) as container:
            if not container.streams.video:
                raise RbaError(f"{path} holds no video. Check the file.")
            stream = container.streams.video[0]
            start = float((stream.start_time or 0) * stream.time_base)
            number = -1
            for number, frame in enumerate(container.decode(stream)):
                if wanted(number):
                    time = number / float(stream.guessed_rate or 25) if frame.time is None else frame.time - start
                    upright = np.rot90(frame.to_ndarray(format="rgb24"), round(frame.rotation / 90))
                    yield number, round(time, 3), np.ascontiguousarray(upright)
            if number < 0:
                raise RbaError(f"{path} holds no frames. Check the file.")
    except av.FFmpegError as error:
        raise RbaError(
            f"{path} is damaged or no video ({error.strerror or first_line(error)}). Export it again."
        ) from error


def write_video(path: Path, frames: Iterable[tuple[float, np.ndarray]]) -> None:
    """An MP4 that shows each image at its time in seconds."""
    av = _av()
    with atomic_path(path) as scratch, av.open(str(scratch.absolute()), "w", format="mp4") as container:
        stream = container.add_stream("libx264" if "libx264" in av.codecs_available else "mpeg4")
        stream.pix_fmt, stream.codec_context.time_base = "yuv420p", MILLISECONDS
        previous = -1
        for time, image in frames:
            if previous < 0:  # The codec needs even sides.
                stream.height, stream.width = (side + side % 2 for side in image.shape[:2])
            frame = av.VideoFrame.from_ndarray(resize(image, (stream.height, stream.width)), format="rgb24")
            frame.pts = previous = max(previous + 1, round(time * 1000))
            frame.time_base = MILLISECONDS
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
