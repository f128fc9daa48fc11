"""Cityscapes: `leftImg8bit/SPLIT/CITY` and `gtFine/SPLIT/CITY`, with label ids or train ids."""

from pathlib import Path

from rba.data.discovery import index_folder
from rba.data.frames import FrameSet, pair_by_name
from rba.data.labels import OUTLIER, VOID
from rba.data.layouts.base import CLASS_LAYOUTS

LABEL_IDS = {
    "road": 7, "sidewalk": 8, "building": 11, "wall": 12, "fence": 13, "pole": 17, "traffic light": 19,
    "traffic sign": 20, "vegetation": 21, "terrain": 22, "sky": 23, "person": 24, "rider": 25, "car": 26,
    "truck": 27, "bus": 28, "train": 31, "motorcycle": 32, "bicycle": 33,
}  # fmt: skip
CLASSES = tuple(LABEL_IDS)
TRAIN_IDS = {value: value for value in (*range(len(CLASSES)), OUTLIER, VOID)}
FROM_LABEL_IDS = dict.fromkeys((*range(-1, 34), VOID), VOID) | {
    value: index for index, value in enumerate(LABEL_IDS.values())
}


@CLASS_LAYOUTS.register("cityscapes")
def cityscapes(root: Path, split: str | None) -> FrameSet | None:
    mask_folder = root / "gtFine" / (split or "train")
    if not mask_folder.is_dir():
        return None
    images = index_folder(root / "leftImg8bit" / mask_folder.name, "_leftImg8bit")
    if masks := index_folder(mask_folder, "_gtFine_labelTrainIds"):
        return FrameSet("Cityscapes", pair_by_name(images, masks), TRAIN_IDS, "train ids, 255 void", CLASSES)
    frames = pair_by_name(images, index_folder(mask_folder, "_gtFine_labelIds"))
    return FrameSet("Cityscapes", frames, FROM_LABEL_IDS, "label ids, mapped to the 19 classes", CLASSES)
