"""From settings to checked training samples."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rba.data.class_names import find_class
from rba.data.frames import FrameSet, is_table
from rba.data.known import check_frames, for_classes, open_known
from rba.data.outliers import open_outliers
from rba.data.pool import Pool
from rba.data.prefetch import prefetch
from rba.data.samples import Samples
from rba.errors import RbaError
from rba.models.preprocessing import Preprocessing
from rba.training.settings import FinetuneSettings, RunSettings

GROUND_CLASSES = ("road", "sidewalk", "terrain")
MAX_CHECKED_CUTOUTS = 2000

logger = logging.getLogger(__name__)


def open_sources(settings: RunSettings) -> list[FrameSet]:
    splits: Sequence[str | None] = settings.split or [None]
    return [open_known(source, split) for source in settings.data for split in ([None] if is_table(source) else splits)]


def make_samples(
    sources: Sequence[FrameSet],
    settings: RunSettings,
    class_names: Sequence[str],
    preprocessing: Preprocessing,
) -> Samples:
    """Reads every frame and cut-out first, so that bad data stops the run before its first step."""
    sets = [for_classes(frames, class_names, settings.outlier_value) for frames in sources]
    sizes: list[tuple[int, int]] = []
    marked = False
    for frames in sets:
        logger.info("Training on %s.", frames.describe())
        own_sizes, own_marked = check_frames(frames, settings.workers)
        sizes, marked = sizes + own_sizes, marked or own_marked
    largest = max(size[0] for size in sizes), max(size[1] for size in sizes)
    common: dict[str, Any] = {
        "crop": _crop(settings.crop, largest, preprocessing),
        "scales": settings.scales,
        "camera_changes": settings.camera_changes,
        "seed": settings.seed,
    }
    if not isinstance(settings, FinetuneSettings) or (settings.outliers is None and marked):
        return Samples(sets, Pool(), **common)
    return Samples(
        sets,
        _pool(settings, class_names, largest),
        paste_probability=settings.paste_probability,
        single_instances=settings.paste == "instances",
        ground=sorted({index for name in GROUND_CLASSES if (index := find_class(name, class_names)) is not None}),
        scene_probability=settings.scene_probability,
        **common,
    )


def _crop(wanted: tuple[int, int], largest: tuple[int, int], preprocessing: Preprocessing) -> tuple[int, int]:
    step = preprocessing.size_multiple
    fitting = [max(step, min(sides) // step * step) for sides in zip(wanted, largest, strict=True)]
    height, width = preprocessing.window or fitting
    if (height, width) != wanted:
        logger.info("Cropping to a height of %d and a width of %d, to suit the frames and the model.", height, width)
    return height, width


def _pool(settings: FinetuneSettings, class_names: Sequence[str], frame: tuple[int, int]) -> Pool:
    if settings.outliers is None:
        raise RbaError(
            f"There are no outliers: no mask holds the value {settings.outlier_value}. "
            "Pass --outliers DIR, or name the value that marks them with --outlier-value."
        )
    pool = open_outliers(
        Path(settings.outliers),
        class_names,
        single_instances=settings.paste == "instances",
        min_side=settings.min_outlier_side,
        exclude=settings.exclude_categories,
        keep=settings.keep_categories,
        size=settings.pool_size,
        seed=settings.seed,
    )
    logger.info("Pasting from %d outliers. %s", len(pool.outliers), pool.description)
    if settings.scene_probability and not pool.scenes:
        raise RbaError(f"{settings.outliers} has no outdoor COCO photos to use as scenes. Drop --scene-probability.")
    checked = pool.outliers[:MAX_CHECKED_CUTOUTS]
    shapes = [
        rgba.shape for rgba in prefetch(lambda each: each.load(), checked, settings.workers) if rgba[..., 3].any()
    ]
    if not shapes:
        raise RbaError(f"Every outlier in {settings.outliers} is empty, such as {checked[0].source}. Add objects.")
    too_large = sum(height > frame[0] or width > frame[1] for height, width, _ in shapes)
    if settings.paste == "photos" and too_large == len(shapes):
        raise RbaError(f"Every outlier in {settings.outliers} is larger than the frames. Use --paste instances.")
    if settings.paste == "photos" and too_large:
        logger.warning(
            "%d outliers are larger than the frames and are skipped; --paste instances scales them.",
            too_large,
        )
    return pool
