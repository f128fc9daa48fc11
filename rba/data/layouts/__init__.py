"""Folder layouts. Each is a function that returns a `FrameSet`, or None for a folder not its own."""

# The first layout that fits wins, so the plain folder goes last.
# isort: off
from rba.data.layouts.base import ANOMALY_LAYOUTS, CLASS_LAYOUTS, recognise
from rba.data.layouts import bdd100k, camvid, cityscapes, kitti, mapillary  # noqa: F401
from rba.data.layouts import fishyscapes, lost_and_found, road_anomaly, smiyc  # noqa: F401
from rba.data.layouts import plain  # noqa: F401

__all__ = ["ANOMALY_LAYOUTS", "CLASS_LAYOUTS", "recognise"]
