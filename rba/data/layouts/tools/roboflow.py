"""Roboflow's PNG masks: `SPLIT/NAME.jpg` beside `SPLIT/NAME_mask.png` and `_classes.csv`."""

from functools import partial
from pathlib import Path

from rba.data.frames import FrameSet
from rba.data.layouts.base import Splits, layout
from rba.data.pairing.names import index_by_name, pair_by_name
from rba.data.pairing.splits import split_folders
from rba.media.discovery import files_in

ENDING = "_mask"


def _read(images: list[Path], masks: list[Path]) -> FrameSet:
    named = index_by_name(images, lambda path: path.stem), index_by_name(masks, lambda p: p.stem.removesuffix(ENDING))
    return FrameSet("Roboflow", pair_by_name(*named))


@layout("roboflow")
def roboflow(root: Path) -> Splits:
    for split, folder in split_folders(root):
        files = files_in(folder) if any(folder.glob(f"*{ENDING}.*")) else []
        if images := [path for path in files if not path.stem.endswith(ENDING)]:
            yield split, partial(_read, images, [path for path in files if path.stem.endswith(ENDING)])
