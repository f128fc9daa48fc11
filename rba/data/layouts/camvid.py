"""CamVid with 11 classes: `SPLIT/NAME.png` and `SPLITannot/NAME.png`."""

from pathlib import Path

from rba.data.discovery import index_folder
from rba.data.frames import FrameSet, pair_by_name
from rba.data.labels import VOID
from rba.data.layouts.base import CLASS_LAYOUTS

CLASSES = (
    "sky",
    "building",
    "pole",
    "road",
    "pavement",
    "tree",
    "sign",
    "fence",
    "car",
    "pedestrian",
    "bicyclist",
)


@CLASS_LAYOUTS.register("camvid")
def camvid(root: Path, split: str | None) -> FrameSet | None:
    split = split or "train"
    if not (root / f"{split}annot").is_dir():
        return None
    frames = pair_by_name(index_folder(root / split), index_folder(root / f"{split}annot"))
    meanings = {index: index for index in range(len(CLASSES))} | {len(CLASSES): VOID, VOID: VOID}
    return FrameSet("CamVid", frames, meanings, "0–10 classes, 11 void", CLASSES)
