"""BDD100K's semantic masks, which hold Cityscapes train ids."""

from pathlib import Path

from rba.data.discovery import first_folder, index_folder
from rba.data.frames import FrameSet, pair_by_name
from rba.data.layouts.base import CLASS_LAYOUTS
from rba.data.layouts.cityscapes import CLASSES, TRAIN_IDS


@CLASS_LAYOUTS.register("bdd100k")
def bdd100k(root: Path, split: str | None) -> FrameSet | None:
    split = split or "train"
    images = first_folder(root, f"images/10k/{split}", f"seg/images/{split}", f"images/{split}")
    labels = first_folder(root, f"labels/sem_seg/masks/{split}", f"seg/labels/{split}", f"labels/{split}")
    if images is None or labels is None:
        return None
    # The first release ends its masks' names in _train_id; later ones keep them under sem_seg.
    masks = index_folder(labels, "" if labels.parent.name == "masks" else "_train_id")
    if not masks:
        return None
    return FrameSet("BDD100K", pair_by_name(index_folder(images), masks), TRAIN_IDS, "train ids, 255 void", CLASSES)
