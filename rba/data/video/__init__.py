"""Reading and writing video through PyAV."""

from rba.data.video.container import VIDEO_SUFFIXES, count_tracks, is_video
from rba.data.video.frame import Frame
from rba.data.video.reading import VideoReader, describe_damage, duration_of, frames_at, no_frames, read_video
from rba.data.video.writing import suffix_for_browsers, write_video

__all__ = [
    "VIDEO_SUFFIXES",
    "Frame",
    "VideoReader",
    "count_tracks",
    "describe_damage",
    "duration_of",
    "frames_at",
    "is_video",
    "no_frames",
    "read_video",
    "suffix_for_browsers",
    "write_video",
]
