"""A folder of images beside a folder of masks, which also covers repacked benchmarks."""

from dataclasses import replace
from pathlib import Path

from rba.data.discovery import first_folder, index_folder
from rba.data.frames import FrameSet, pair_by_name
from rba.data.layouts.base import ANOMALY_LAYOUTS, CLASS_LAYOUTS
from rba.errors import RbaError
from rba.files import read_text

IMAGE_FOLDERS = ("images", "original", "imgs")
MASK_FOLDERS = ("masks", "labels_masks", "labels", "annotations")
MASK_ENDINGS = ("_labels_semantic", "_labels", "_label", "_mask", "_gt")
SPLIT_ALIASES = {"train": ("train", "training"), "val": ("val", "validation", "valid")}


def _read_pair(images: Path | None, masks: Path | None) -> FrameSet | None:
    if images is None or masks is None:
        return None
    image_files, mask_files = index_folder(images), index_folder(masks)
    if not image_files.keys() & mask_files.keys():
        mask_files = next(filter(None, (index_folder(masks, ending) for ending in MASK_ENDINGS)), mask_files)
    return FrameSet("images and masks", pair_by_name(image_files, mask_files))


@ANOMALY_LAYOUTS.register("folder")
def images_and_masks(root: Path, split: str | None) -> FrameSet | None:
    """`images/` and `masks/`, with a split's folder above them or inside them."""
    for name in SPLIT_ALIASES.get(split, (split,)) if split else ("",):
        images = first_folder(root, *(f"{name or '.'}/{kind}" for kind in IMAGE_FOLDERS))
        masks = first_folder(root, *(f"{name or '.'}/{kind}" for kind in MASK_FOLDERS))
        images = images or first_folder(root, *(f"{kind}/{name}" for kind in IMAGE_FOLDERS))
        masks = masks or first_folder(root, *(f"{kind}/{name}" for kind in MASK_FOLDERS))
        if (found := _read_pair(images, masks)) is not None:
            return found
    return None


@CLASS_LAYOUTS.register("folder")
def images_and_class_masks(root: Path, split: str | None) -> FrameSet | None:
    """As above; an optional `classes.txt` names the class of each mask value, one a line."""
    found = images_and_masks(root, split or "train")
    if found is None and split is None:
        found = images_and_masks(root, None)
    if found is None or not (root / "classes.txt").is_file():
        return found
    names = [line.strip() for line in read_text(root / "classes.txt").splitlines() if line.strip()]
    if not names:
        raise RbaError(f"{root / 'classes.txt'} is empty. Name one class on each line, or remove the file.")
    return replace(found, class_names=names)
