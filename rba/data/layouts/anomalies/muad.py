"""MUAD: `SPLIT/leftImg8bit/N_leftImg8bit.png` and `SPLIT/leftLabel/N_leftLabel.png`, also in renamed folders."""

from functools import partial
from pathlib import Path

from rba.data.frames import FrameSet
from rba.data.layouts.base import Splits, layout
from rba.data.naming.standard import MUAD
from rba.data.pairing.folders import IMAGE_FOLDERS, MASK_FOLDERS, folder_pairs
from rba.data.pairing.names import index_by_name, index_folder, pair_by_name
from rba.media.discovery import IMAGE_SUFFIXES, children

IMAGES, MASKS = "leftImg8bit", "leftLabel"


def _index(folder: Path) -> dict[str, Path]:
    names = {path: name for name, path in index_folder(folder).items()}
    return index_by_name(names, lambda path: names[path].removesuffix(f"_{IMAGES}").removesuffix(f"_{MASKS}"))


def _read(images: Path, masks: Path) -> FrameSet:
    frames = pair_by_name(_index(images), _index(masks))
    return FrameSet("MUAD", frames, reading="0–18 classes, 19 and 20 anomaly, 255 void", legend=MUAD)


@layout("muad", anomaly_splits=("test_ood", "ood"))
def muad(root: Path) -> Splits:
    for split, images, masks in folder_pairs(root, (MASKS, *MASK_FOLDERS), IMAGE_SUFFIXES, (IMAGES, *IMAGE_FOLDERS)):
        if MASKS in (masks.name, masks.parent.name) or any(masks.glob(f"*_{MASKS}.png")):
            yield split, partial(_read, images, masks)
    # Each split has an archive, which may have been unpacked into a folder of its own.
    for folder in (each for child in children(root) for each in children(child) if each.name == child.name):
        if (folder / MASKS).is_dir():
            yield folder.name, partial(_read, folder / IMAGES, folder / MASKS)
