"""From settings to checked training samples."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from torch import nn

from rba.augmentation.anomaly_mix import AnomalyMix
from rba.augmentation.outliers.pool import Pool
from rba.augmentation.outliers.sources import open_outliers
from rba.augmentation.pasting.base import PASTING
from rba.augmentation.samples import Samples
from rba.data.class_names import plain
from rba.data.frames import FrameSet
from rba.data.known import check_frames, classes_of, for_classes, open_known
from rba.data.reading.classes import split_merges
from rba.data.reading.options import LabelOptions
from rba.data.tables import is_table
from rba.errors import RbaError
from rba.inference.regions import ground_ids, road_ids
from rba.media.prefetch import prefetch
from rba.models.networks.parts import class_names_of
from rba.models.storage.bundle import Bundle
from rba.training.hard_negatives import hard_negatives
from rba.training.settings import FinetuneSettings, RunSettings
from rba.training.unlabelled import checked_sizes, open_unlabelled

MAX_CHECKED_CUTOUTS = 2000

logger = logging.getLogger(__name__)


def open_sources(settings: RunSettings) -> list[FrameSet]:
    splits: Sequence[str | None] = settings.split or [None]
    options = LabelOptions.among(vars(settings))
    return [
        open_known(source, split, options)
        for source in settings.data
        for split in ([None] if is_table(source) else splits)
    ]


def _merges(sources: Sequence[FrameSet], settings: RunSettings) -> dict[str, str]:
    merges = split_merges(settings.merge_classes)
    names = list(dict.fromkeys(entry.name for frames in sources for entry in frames.legend.entries if entry.name))
    if absent := merges.keys() - map(plain, names):
        found = ", ".join(names) or "no names"
        raise RbaError(f"The data has no class {min(absent)!r} for --merge-classes. It has: {found}.")
    return merges


def new_classes(sources: Sequence[FrameSet], settings: RunSettings) -> list[str]:
    """Those of the first source, without the ones that count as another."""
    merges = _merges(sources, settings)
    return [name for name in classes_of(sources[0], settings.outlier_value) if plain(name) not in merges]


def make_samples(sources: Sequence[FrameSet], settings: RunSettings, bundle: Bundle) -> Samples:
    """Reads every frame and cut-out first, so that bad data stops the run before its first step."""
    class_names = class_names_of(bundle.model)
    merges = _merges(sources, settings)
    sets = [
        for_classes(each, class_names, settings.outlier_value, training=True, merges=merges, values=bundle.mask_values)
        for each in sources
    ]
    sizes: list[tuple[int, int]] = []
    marked = False
    for frames in sets:
        own_sizes, own_marked = check_frames(frames, settings.threads)
        sizes, marked = sizes + own_sizes, marked or own_marked
    unlabelled = open_unlabelled(settings, bundle) if settings.ordinary else None
    if unlabelled is not None:
        logger.info("Training on %s.", unlabelled.frames.describe())
        sizes += checked_sizes(unlabelled.frames, settings.threads)
    largest = max(size[0] for size in sizes), max(size[1] for size in sizes)
    crop = _crop(settings.crop, largest, bundle)
    samples = Samples(
        sets, crop, settings.scales, camera_changes=settings.camera_changes, seed=settings.seed, unlabelled=unlabelled
    )
    if not isinstance(settings, FinetuneSettings):
        return samples
    if settings.outliers or not marked:
        pasting = PASTING[settings.paste](ground_ids(class_names), road_ids(class_names))
        mix = AnomalyMix(_pool(settings, class_names), class_names, settings.paste_probability)
        samples = replace(samples, mix=mix, pasting=pasting, scene_probability=settings.scene_probability)
    if unlabelled is not None and (share := settings.hard_negative_probability):
        found = hard_negatives(unlabelled.frames, bundle, settings, unlabelled.origin)
        samples = replace(
            samples, unlabelled=replace(unlabelled, hard_negatives=found, hard_negative_probability=share)
        )
    return samples


def _crop(wanted: tuple[int, int], largest: tuple[int, int], bundle: Bundle) -> tuple[int, int]:
    step = bundle.preprocessing.size_multiple
    fitting = [max(step, min(sides) // step * step) for sides in zip(wanted, largest, strict=True)]
    norms = (each for each in bundle.model.modules() if isinstance(each, nn.GroupNorm))
    if fitting == [step, step] and any(norm.num_groups == norm.num_channels for norm in norms):
        fitting[1] *= 2  # The coarsest feature map would be one pixel, which leaves such a norm one value.
    height, width = bundle.preprocessing.window or fitting
    if (height, width) != wanted:
        logger.info("Cropping to a height of %d and a width of %d, to suit the frames and the model.", height, width)
    return height, width


def _pool(settings: FinetuneSettings, class_names: Sequence[str]) -> Pool:
    if not settings.outliers and not settings.data:
        raise RbaError("With ordinary frames alone, a model would learn to accept everything. Pass --outliers DIR.")
    if not settings.outliers:
        raise RbaError(
            f"There are no outliers: no mask holds the value {settings.outlier_value}. "
            "Pass --outliers DIR, name the value that marks them with --outlier-value, or call their class outlier."
        )
    pool = Pool.joined([_one_pool(Path(source), settings, class_names) for source in settings.outliers])
    if settings.scene_probability and not pool.scenes:
        problem = f"{', '.join(settings.outliers)} has no outdoor COCO photos to use as scenes."
        if not settings.ordinary:
            raise RbaError(f"{problem} Drop --scene-probability.")
        logger.warning("%s Large outliers may be found less well afterwards.", problem)
    return pool


def _one_pool(source: Path, settings: FinetuneSettings, class_names: Sequence[str]) -> Pool:
    pool = open_outliers(
        source,
        class_names,
        single_instances=PASTING[settings.paste].single_instances,
        ordinary=PASTING[settings.paste].ordinary_categories,
        min_side=settings.min_outlier_side,
        exclude=settings.exclude_categories,
        keep=settings.keep_categories,
        size=settings.pool_size,
        seed=settings.seed,
        label_orientation=settings.label_orientation,
    )
    logger.info("Pasting from %d outliers. %s", len(pool.outliers), pool.description)
    checked = [cutout for cutout in pool.outliers[:MAX_CHECKED_CUTOUTS] if isinstance(cutout.source, Path)]
    if checked and not sum(prefetch(lambda each: bool(each.load()[..., 3].any()), checked, settings.threads)):
        raise RbaError(f"Every outlier in {source} is empty, such as {checked[0].source}. Add objects.")
    return pool
