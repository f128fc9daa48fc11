"""Fishyscapes: masks named `NUMBER_FRAME_labels.png`, whose images come from another dataset.

Lost & Found uses that dataset's `FRAME_leftImg8bit.png`. Static adds `NUMBER_FRAME_rgb.npz` to the
Cityscapes frame, unless the sum is already there as `NUMBER_FRAME_rgb.png`.
"""

import re
from functools import partial
from pathlib import Path

import numpy as np

from rba.data.discovery import IMAGE_SUFFIXES, find_files
from rba.data.frames import Frame, FrameSet
from rba.data.images import load_image
from rba.data.layouts.base import ANOMALY_LAYOUTS
from rba.data.layouts.smiyc import BENCHMARK_MEANINGS, BENCHMARK_READING
from rba.errors import RbaError

MASK_PATTERN = "[0-9][0-9][0-9][0-9]_*_[0-9]*_[0-9]*_labels.png"


def _with_overlay(base: Path, overlay: Path) -> np.ndarray:
    with np.load(overlay, allow_pickle=False) as stored:
        return (load_image(base) + stored["rgb"].astype(np.int16)).clip(0, 255).astype(np.uint8)


def _nearby_files(root: Path, masks: Path, static: bool) -> dict[str, Path]:
    """By stem, from `root`; if that is the masks' own folder, also from the folders beside it."""
    folders = [root]
    if masks == root:
        related = re.compile("leftimg8bit|laf|lost|cityscapes|fs_static", re.IGNORECASE)
        folders += sorted(path for path in root.resolve().parent.iterdir() if related.search(path.name))
    # Static comes in versions that share file names: fs_val_v2 goes with fs_static_images_v2.
    version = re.search(r"_v\d$", masks.name) if static else None

    def is_other_version(folder: Path) -> bool:
        return bool(version and re.search(r"_v\d$", folder.name) and not folder.name.endswith(version[0]))

    kept = (folder for folder in folders if not is_other_version(folder))
    return {path.stem: path for folder in kept for path in find_files(folder, IMAGE_SUFFIXES, is_other_version)}


@ANOMALY_LAYOUTS.register("fishyscapes")
def fishyscapes(root: Path, split: str | None) -> FrameSet | None:
    masks = sorted(path for depth in ("", "*/", "*/*/") for path in root.glob(depth + MASK_PATTERN))
    if not masks:
        return None
    folders = sorted({path.parent for path in masks})
    if len(folders) > 1:
        raise RbaError(f"{root} holds several Fishyscapes sets. Pass one of: {', '.join(map(str, folders))}.")
    static = not masks[0].name[5].isdigit()  # Lost and Found numbers its scenes; Cityscapes names cities.
    files = _nearby_files(root, folders[0], static)
    frames = []
    for mask in masks:
        name = mask.stem.removesuffix("_labels")
        base, overlay = files.get(f"{name[5:]}_leftImg8bit"), mask.with_name(f"{name}_rgb.npz")
        if ready := files.get(f"{name}_rgb") or files.get(name) or (None if static else base):
            frames.append(Frame(name, ready, mask))
        elif base and overlay.is_file():
            frames.append(Frame(name, partial(_with_overlay, base, overlay), mask))
        else:
            needed = f"{overlay.name} and Cityscapes'" if static else "Lost and Found's"
            raise RbaError(f"The mask {mask} needs {needed} {name[5:]}_leftImg8bit.png. Put it under {root}.")
    layout = "Fishyscapes Static" if static else "Fishyscapes Lost & Found"
    return FrameSet(layout, frames, BENCHMARK_MEANINGS, BENCHMARK_READING, track="obstacle")
