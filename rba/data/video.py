"""Reading and writing video through PyAV."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rba.data.images import resize
from rba.errors import RbaError, first_line, import_extra
from rba.files import atomic_path

if TYPE_CHECKING:
    from av import VideoFrame, VideoStream
    from av.container import InputContainer

VIDEO_SUFFIXES = frozenset({".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".mts", ".ts", ".wmv"})
MILLISECONDS = Fraction(1, 1000)
# Over a shorter gap, decoding onwards costs less than going back to a key frame.
SEEK_SECONDS = 4


def _av() -> Any:
    return import_extra("av", "video", "Video")


@contextmanager
def _opened(path: Path) -> Iterator[tuple["InputContainer", "VideoStream"]]:
    av = _av()
    try:
        # A playlist in disguise could otherwise make FFmpeg open other files or hosts.
        with av.open(str(path.absolute()), options={"protocol_whitelist": "file"}) as container:
            if not container.streams.video:
                raise RbaError(f"{path} holds no video. Check the file.")
            yield container, container.streams.video[0]
    except av.FFmpegError as error:
        raise RbaError(
            f"{path} is damaged or no video ({error.strerror or first_line(error)}). Export it again."
        ) from error


def _timed(container: "InputContainer", stream: "VideoStream") -> Iterator[tuple[float, "VideoFrame"]]:
    start = float((stream.start_time or 0) * (stream.time_base or 0))
    for number, frame in enumerate(container.decode(stream)):
        yield number / float(stream.guessed_rate or 25) if frame.time is None else frame.time - start, frame


def _upright(frame: "VideoFrame") -> np.ndarray:
    return np.ascontiguousarray(np.rot90(frame.to_ndarray(format="rgb24"), round(frame.rotation / 90)))


def read_video(path: Path, wanted: Callable[[int], bool]) -> Iterator[tuple[int, float, np.ndarray]]:
    """The number, the time in seconds and the upright image of each frame whose number is `wanted`."""
    with _opened(path) as (container, stream):
        number = -1
        for number, (time, frame) in enumerate(_timed(container, stream)):
            if wanted(number):
                yield number, round(time, 3), _upright(frame)
        if number < 0:
            raise RbaError(f"{path} holds no frames. Check the file.")


def duration_of(path: Path) -> float:
    """In seconds. A file that does not state it is counted through."""
    with _opened(path) as (container, stream):
        if container.duration:
            return container.duration / _av().time_base
        return sum(1 for packet in container.demux(stream) if packet.size) / float(stream.guessed_rate or 25)


def frames_at(path: Path, times: Sequence[float]) -> Iterator[np.ndarray]:
    """The first frame at or after each of these rising times, each at most once."""
    with _opened(path) as (container, stream):
        frames, reached = _timed(container, stream), -math.inf
        for wanted in times:
            if wanted <= reached:
                continue
            if wanted - max(0, reached) > SEEK_SECONDS and container.duration and stream.time_base:
                container.seek((stream.start_time or 0) + int(wanted / stream.time_base), stream=stream)
                frames = _timed(container, stream)
            found = next((timed for timed in frames if timed[0] >= wanted - 1e-6), None)
            if found is None:
                break
            reached = found[0]
            yield _upright(found[1])
        if reached == -math.inf:
            raise RbaError(f"{path} holds no frames. Check the file.")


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
