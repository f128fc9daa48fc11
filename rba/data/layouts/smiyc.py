"""SegmentMeIfYouCan: `images/FRAME.jpg` or `.webp`, and `labels_masks/FRAME_labels_semantic.png`."""

from pathlib import Path

from rba.data.discovery import index_folder
from rba.data.frames import Frame, FrameSet, pair_by_name
from rba.data.labels import ANOMALY, INLIER, VOID
from rba.data.layouts.base import ANOMALY_LAYOUTS

BENCHMARK_MEANINGS = {0: INLIER, 1: ANOMALY, 255: VOID}
BENCHMARK_READING = "0 inlier, 1 anomaly, 255 void"


@ANOMALY_LAYOUTS.register("smiyc")
def smiyc(root: Path, split: str | None) -> FrameSet | None:
    masks = index_folder(root / "labels_masks", "_labels_semantic")
    name = root.resolve().name.lower()
    only_test_frames = name.endswith("track") and not index_folder(root / "labels_masks")
    if not (root / "images").is_dir() or not (masks or only_test_frames):
        return None
    images = index_folder(root / "images")
    obstacle = "obstacle" in name or any(path.suffix.lower() == ".webp" for path in images.values())
    return FrameSet(
        f"SMIYC {'obstacle' if obstacle else 'anomaly'} track",
        pair_by_name(images, masks, spare_images=True),
        BENCHMARK_MEANINGS,
        BENCHMARK_READING,
        unlabelled=[Frame(frame, path, None) for frame, path in images.items() if frame not in masks],
        track="obstacle" if obstacle else "anomaly",
        input_size=None if obstacle else (720, 1280),
    )
