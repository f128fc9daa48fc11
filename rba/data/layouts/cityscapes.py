"""Cityscapes, and CVAT's export in its layout: `leftImg8bit/SPLIT/CITY` and `gtFine/SPLIT/CITY`."""

from functools import partial
from pathlib import Path

from rba.data.frames import FrameSet
from rba.data.layouts.base import Splits, layout
from rba.data.naming.class_lists import find_class_lists, is_datumaro_export
from rba.data.naming.standard import CITYSCAPES_CLASSES, CITYSCAPES_LABEL_IDS, CITYSCAPES_TRAIN_IDS
from rba.data.pairing.archives import find_halves, folder_of_split
from rba.data.pairing.names import index_folder, pair_by_name, without_labels
from rba.media.discovery import children

CLASSES = CITYSCAPES_CLASSES
MASKS = {
    "_gtFine_labelTrainIds": (CITYSCAPES_TRAIN_IDS, "train ids, 255 void"),
    "_gtFine_labelIds": (CITYSCAPES_LABEL_IDS, "label ids, mapped to the 19 classes"),
    "_gtFine_color": (CITYSCAPES_LABEL_IDS, "colours of the 19 classes"),
}


def _read(image_folders: list[Path], folder: Path) -> FrameSet:
    cities = [city.name for city in children(folder)]
    images = index_folder(folder_of_split(image_folders, folder.name, cities), "_leftImg8bit")
    endings, is_export = list(MASKS), is_datumaro_export(folder.parents[1])
    # CVAT's list gives colours. Which id goes with which line depends on its version.
    if is_export and all(len(each.colours) >= len(each.entries) for each in find_class_lists([folder.parents[1]])):
        endings.reverse()
    ending, masks = next(((each, found) for each in endings if (found := index_folder(folder, each))), (endings[0], {}))
    frames, (legend, reading) = pair_by_name(images, masks, spare_images=is_export), MASKS[ending]
    return FrameSet("Cityscapes", frames, reading=reading, unlabelled=without_labels(images, frames), legend=legend)


@layout("cityscapes")
def cityscapes(root: Path) -> Splits:
    for labels, images in find_halves(root, ["gtFine"], ["leftImg8bit", "imgsFine/leftImg8bit"]):
        yield from ((folder.name, partial(_read, images, folder)) for folder in children(labels))
