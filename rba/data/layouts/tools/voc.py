"""Pascal VOC, which CVAT's Segmentation mask 1.1 and LabelMe's conversion follow."""

import re
from functools import partial
from pathlib import Path

from rba.data.frames import FrameSet
from rba.data.layouts.base import Splits, layout
from rba.data.naming.legend import Legend
from rba.data.naming.standard import VOC
from rba.data.pairing.folders import IMAGE_FOLDERS
from rba.data.pairing.names import index_folder, index_masks, only_listed, pair_by_name, without_labels
from rba.data.pairing.splits import WHOLE, split_folders, split_lists
from rba.errors import MissingFileError
from rba.media.discovery import first_folder

# Older versions of LabelMe keep arrays in SegmentationClass, and pictures in the first of these.
MASK_FOLDERS = ("SegmentationClassPNG", "SegmentationClass", "SegmentationClassNpy")
PASCAL_NAME = re.compile(r"20(0[7-9]|1[0-2])_\d{6}")


def _read(root: Path, mask_folder: Path, split_list: Path | None) -> FrameSet:
    photos = index_folder(first_folder(root, "JPEGImages", *IMAGE_FOLDERS))
    if not photos:
        raise MissingFileError(f"{root} has masks but no images. Export with images, or copy them to JPEGImages/.")
    images, masks = only_listed(photos, index_masks(mask_folder, photos), split_list)
    frames = pair_by_name(images, masks, spare_images=True)
    # Other sets borrow the layout and the colours, but not the classes.
    is_pascal = re.fullmatch(r"VOC20\d\d", root.resolve().name) or all(PASCAL_NAME.fullmatch(f.name) for f in frames)
    legend = VOC if is_pascal else Legend()
    return FrameSet("Pascal VOC", frames, unlabelled=without_labels(images, frames), legend=legend)


@layout("voc")
def voc(root: Path) -> Splits:
    for name, folder in split_folders(root, only_roles=True):
        if masks := first_folder(folder, *MASK_FOLDERS):
            lists = split_lists(first_folder(folder, "ImageSets/Segmentation"))
            yield from ((split, partial(_read, folder, masks, path)) for split, path in lists.items() if name == WHOLE)
            if name != WHOLE or not lists:
                yield name, partial(_read, folder, masks, None)
