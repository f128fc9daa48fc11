"""Folders of images and folders of labels that belong together."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from rba.data.pairing.splits import WHOLE, role_of
from rba.media.discovery import children, first_folder, holds_files

IMAGE_FOLDERS = ("images", "original", "imgs", "img_dir", "img", "image", "JPEGImages", "photos", "data")
MASK_FOLDERS = ("masks", "labels_masks", "labels", "annotations", "ann_dir", "mask", "label", "gt", "ann")
NESTED = "datasets"


def with_nested(folder: Path) -> list[Path]:
    """`folder`, and the datasets that Supervisely nests in it as `datasets/NAME`, at any depth."""
    inner = [each for each in children(folder / NESTED) if not folder.resolve().is_relative_to(each.resolve())]
    return [folder, *(each for child in inner for each in with_nested(child))]


def folder_pairs(
    root: Path, kinds: Sequence[str], suffixes: Collection[str], image_kinds: Sequence[str] = IMAGE_FOLDERS
) -> Iterator[tuple[str, Path, Path]]:
    """Each split with its images and its labels, as in train/images, images/train or train_images."""

    def pair(*patterns: str) -> Iterator[tuple[Path, Path]]:
        labels = (first_folder(root, pattern.format(kind)) for pattern in patterns for kind in kinds)
        if found := next((folder for folder in labels if folder and holds_files(folder, suffixes)), None):
            images = first_folder(root, *(pattern.format(kind) for pattern in patterns for kind in image_kinds))
            yield from [(images, found)] if images else []

    tops = {folder.name for folder in children(root)}
    inner = {each.name for kind in kinds if (folder := first_folder(root, kind)) for each in children(folder)}
    joined = {part for name in tops for part in name.split("_") if role_of(part)}
    for split in sorted(tops | inner | joined):
        name = split.replace("{", "{{").replace("}", "}}")
        patterns = [f"{name}/{{}}"] * (split in tops) + [f"{{}}/{name}"] * (split in inner)
        patterns += [f"{name}_{{}}", f"{{}}_{name}"] * (split in joined)
        yield from ((split, *found) for found in pair(*patterns))
    # Pooling images/train with the rest would measure on the training data.
    if not any(role_of(name) == "train" for name in inner):
        yield from ((WHOLE, *found) for found in pair("{}"))
