"""KITTI's semantic set: `training/image_2` and `training/semantic`, with Cityscapes label ids."""

from functools import partial
from pathlib import Path

from rba.data.frames import FrameSet
from rba.data.layouts.base import Splits, layout
from rba.data.naming.class_lists import is_datumaro_export
from rba.data.naming.standard import CITYSCAPES_LABEL_IDS
from rba.data.pairing.names import index_folder, pair_by_name, without_labels
from rba.data.pairing.splits import split_folders


def _read(folder: Path) -> FrameSet:
    images = index_folder(folder / "image_2")
    frames = pair_by_name(images, index_folder(folder / "semantic"), spare_images=is_datumaro_export(folder.parent))
    reading, unlabelled = "label ids, mapped to Cityscapes' 19 classes", without_labels(images, frames)
    return FrameSet("KITTI", frames, reading=reading, unlabelled=unlabelled, legend=CITYSCAPES_LABEL_IDS)


@layout("kitti")
def kitti(root: Path) -> Splits:
    for split, folder in split_folders(root):
        if (folder / "image_2").is_dir() and (folder / "semantic").is_dir():
            yield split, partial(_read, folder)
