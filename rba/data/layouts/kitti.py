"""KITTI's semantic set: `training/image_2` and `training/semantic`, with Cityscapes label ids."""

from pathlib import Path

from rba.data.discovery import first_folder, index_folder
from rba.data.frames import FrameSet, pair_by_name
from rba.data.layouts.base import CLASS_LAYOUTS
from rba.data.layouts.cityscapes import CLASSES, FROM_LABEL_IDS


@CLASS_LAYOUTS.register("kitti")
def kitti(root: Path, split: str | None) -> FrameSet | None:
    """Only its training split has labels."""
    folder = first_folder(root, "training", ".") or root
    if split not in (None, "train", "training") or not all((folder / n).is_dir() for n in ("image_2", "semantic")):
        return None
    frames = pair_by_name(index_folder(folder / "image_2"), index_folder(folder / "semantic"))
    return FrameSet("KITTI", frames, FROM_LABEL_IDS, "label ids, mapped to Cityscapes' 19 classes", CLASSES)
