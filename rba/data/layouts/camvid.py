"""CamVid with 11 classes, and CVAT's export in its layout: `SPLIT/NAME.png` and `SPLITannot/NAME.png`."""

from functools import partial
from pathlib import Path

from rba.data.frames import FrameSet
from rba.data.layouts.base import Splits, layout
from rba.data.naming.class_lists import is_datumaro_export
from rba.data.naming.standard import CAMVID, CAMVID_CLASSES
from rba.data.pairing.names import index_folder, index_masks, pair_by_name, without_labels
from rba.media.discovery import children

CLASSES = CAMVID_CLASSES


def _read(root: Path, split: str) -> FrameSet:
    images = index_folder(root / split)
    frames = pair_by_name(images, index_masks(root / f"{split}annot", images), spare_images=is_datumaro_export(root))
    unlabelled = without_labels(images, frames)
    return FrameSet("CamVid", frames, reading="0–10 classes, 11 void", unlabelled=unlabelled, legend=CAMVID)


@layout("camvid")
def camvid(root: Path) -> Splits:
    for masks in children(root):
        if masks.name.endswith("annot") and (split := masks.name.removesuffix("annot"))[-1:].isalnum():
            yield split, partial(_read, root, split)
