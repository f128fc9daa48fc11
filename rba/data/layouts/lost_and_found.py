"""Lost and Found: `leftImg8bit/SPLIT/SCENE` and `gtCoarse/SPLIT/SCENE`. The default split is `test`."""

from pathlib import Path

from rba.data.discovery import first_folder, index_folder
from rba.data.frames import FrameSet, pair_by_name
from rba.data.labels import ANOMALY, INLIER, VOID
from rba.data.layouts.base import ANOMALY_LAYOUTS


@ANOMALY_LAYOUTS.register("lost_and_found")
def lost_and_found(root: Path, split: str | None) -> FrameSet | None:
    folder = first_folder(root / "gtCoarse", *([split] if split else ["test", "train"]))
    if folder is None:
        return None
    images = index_folder(root / "leftImg8bit" / folder.name, "_leftImg8bit")
    frames = pair_by_name(images, index_folder(folder, "_gtCoarse_labelIds"))
    meanings = {0: VOID, 1: INLIER, 255: VOID} | dict.fromkeys(range(2, 201), ANOMALY)
    reading = "0 void, 1 inlier, 2–200 anomaly"
    return FrameSet(f"Lost and Found ({folder.name})", frames, meanings, reading, track="obstacle")
