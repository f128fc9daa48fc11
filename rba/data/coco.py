"""Outliers from COCO's instance annotations, as polygons or RLE."""

import warnings
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from pycocotools import mask as rle
from scipy import ndimage

from rba.data.class_names import are_placeholders, find_class
from rba.data.discovery import first_folder
from rba.data.images import load_image
from rba.data.labels import ORDINARY, OUTLIER, VOID
from rba.data.pool import Cutout, Pool, cut_out
from rba.errors import MissingFileError, RbaError, first_line
from rba.files import read_json

# What the paper leaves out; it stands in for the classes of a model without label names.
STREET_CATEGORIES = ("person", "bicycle", "car", "motorcycle", "bus", "truck", "traffic light", "stop sign")
OUTDOOR_GROUPS = {"vehicle", "outdoor", "animal", "sports"}
INDOOR_GROUPS = {"furniture", "appliance", "electronic", "indoor", "kitchen"}
# A smaller or more hidden instance no longer looks like an object.
MIN_INSTANCE_PIXELS = 900
MIN_SHARE_OF_BOX = 0.3


@dataclass(frozen=True)
class Instance:
    category: str
    group: str
    label: int
    segmentation: Any
    area: float
    box_area: float
    is_crowd: bool

    @classmethod
    def of(cls, annotation: dict[str, Any], category: dict[str, Any], label: int) -> "Instance":
        _, _, width, height = map(float, annotation.get("bbox") or (0, 0, 0, 0))
        area, is_crowd = float(annotation.get("area", np.inf)), bool(int(annotation.get("iscrowd") or 0))
        group = category.get("supercategory", "")
        return cls(category["name"], group, label, annotation["segmentation"], area, width * height, is_crowd)

    def mask(self, size: tuple[int, int]) -> np.ndarray:
        shape = self.segmentation
        if isinstance(shape, list):
            polygons = [np.array(polygon, float) for polygon in shape if len(polygon) >= 6]
            if not polygons:
                return np.zeros(size, bool)
            # pycocotools walks along each edge, and never returns from one that ends at NaN.
            if not all((np.abs(polygon) <= 10 * max(size)).all() for polygon in polygons):
                raise ValueError("a corner is missing, or lies far outside the photo")
            shape = rle.merge(rle.frPyObjects([polygon.tolist() for polygon in polygons], *size))
        elif tuple(shape["size"]) != size:
            raise ValueError("its size is not the photo's")
        elif isinstance(shape["counts"], list):
            shape = rle.frPyObjects(shape, *size)
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            return rle.decode(shape).astype(bool)

    @property
    def is_whole_object(self) -> bool:
        return not self.is_crowd and self.area >= max(MIN_INSTANCE_PIXELS, MIN_SHARE_OF_BOX * self.box_area)


@dataclass(frozen=True)
class Photo:
    path: Path
    size: tuple[int, int]
    instances: list[Instance]

    def read(self) -> np.ndarray:
        image = load_image(self.path)
        if image.shape[:2] != self.size:
            raise RbaError(f"{self.path} is not {self.size[1]}×{self.size[0]}, as its JSON says. Restore it.")
        return image

    def mask_of(self, instance: Instance) -> np.ndarray:
        try:
            return instance.mask(self.size)
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise RbaError(
                f"The mask of a {instance.category} in {self.path} is broken: {first_line(error)}. Repair the JSON."
            ) from error

    def cut(self, instances: Sequence[Instance]) -> np.ndarray:
        mask = np.logical_or.reduce([self.mask_of(instance) for instance in instances])
        return cut_out(self.read(), mask * 255)

    @property
    def is_outdoors(self) -> bool:
        groups = {instance.group for instance in self.instances if instance.category != "cat"}
        return bool(groups & OUTDOOR_GROUPS) and not groups & INDOOR_GROUPS

    def as_scene(self) -> tuple[np.ndarray, np.ndarray]:
        """The photo with its objects labelled, and the ground, plants and sky around them as ordinary."""
        labels = np.full(self.size, ORDINARY, np.uint8)
        for instance in sorted(self.instances, key=lambda each: -each.area):
            labels[self.mask_of(instance)] = VOID if instance.is_crowd else instance.label
        # Polygons are rough, so the pixels just outside them may belong to the object.
        labels[ndimage.binary_dilation(labels != ORDINARY, iterations=3) & (labels == ORDINARY)] = VOID
        return self.read(), labels


def find_annotations(source: Path) -> Path | None:
    if source.suffix.lower() == ".json":
        return source
    patterns = ("annotations/instances_train*.json", "annotations/instances*.json", "[!.]*.json")
    return next((found for pattern in patterns for found in sorted(source.glob(pattern), reverse=True)), None)


def _category_labels(
    names: Collection[str], class_names: Sequence[str], exclude: Collection[str], keep: Collection[str]
) -> dict[str, int]:
    if unknown := sorted({*exclude, *keep} - set(names)):
        raise RbaError(f"There is no category {unknown[0]!r}. Choose from: {', '.join(sorted(names))}.")
    if are_placeholders(class_names):
        exclude = {*exclude, *STREET_CATEGORIES}
    labels = {}
    for name in names:
        known = VOID if name in exclude else find_class(name, class_names)
        labels[name] = OUTLIER if known is None or name in keep else known
    return labels


def read_photos(
    annotations: Path, class_names: Sequence[str], exclude: Collection[str], keep: Collection[str]
) -> list[Photo]:
    """The annotated photos, each instance labelled as a known class, as an outlier or as void."""
    content = read_json(annotations)
    split = annotations.stem.removeprefix("instances_")
    folder = first_folder(annotations.parent, f"../{split}", f"../images/{split}", split, "images", "../images")
    try:
        categories = {category["id"]: category for category in content["categories"]}
        labels = _category_labels([each["name"] for each in categories.values()], class_names, exclude, keep)
        instances = defaultdict(list)
        for annotation in content["annotations"]:
            category = categories[annotation["category_id"]]
            if annotation["segmentation"]:
                instances[annotation["image_id"]].append(Instance.of(annotation, category, labels[category["name"]]))
        return [
            Photo(
                ((folder or annotations.parent) / image["file_name"]).resolve(),
                (int(image["height"]), int(image["width"])),
                instances[image["id"]],
            )
            for image in sorted(content["images"], key=lambda image: image["file_name"])
            if instances[image["id"]]
        ]
    except RbaError:
        raise
    except KeyError as error:
        raise RbaError(f"{annotations} lacks {error}. Pass COCO instance annotations with masks.") from error
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise RbaError(f"{annotations} holds a value of the wrong kind ({first_line(error)}). Repair it.") from error


def coco_pool(photos: Sequence[Photo], *, single_instances: bool, min_side: int) -> Pool:
    """Cut-outs of single objects, or as in the paper of all objects in photos without a known class."""
    left_out = sorted({each.category for photo in photos for each in photo.instances if each.label != OUTLIER})
    if single_instances:
        cutouts = [
            Cutout(photo.path, partial(photo.cut, [each]), each.label, each.category)
            for photo in photos
            for each in photo.instances
            if each.label != VOID and each.is_whole_object
        ]
        dropped = "their instances"
    else:
        cutouts = [
            Cutout(photo.path, partial(photo.cut, photo.instances), OUTLIER)
            for photo in photos
            if min(photo.size) >= min_side and all(each.label == OUTLIER for each in photo.instances)
        ]
        dropped = f"photos with them, or with a side under {min_side} pixels,"
    if missing := next((photo.path for photo in photos if not photo.path.is_file()), None):
        raise MissingFileError(f"The annotated photo {missing} is missing. Put COCO's images there.")
    return Pool(
        [cutout for cutout in cutouts if cutout.label == OUTLIER],
        [cutout for cutout in cutouts if cutout.label != OUTLIER],
        [photo.as_scene for photo in photos if photo.is_outdoors],
        f"Known or excluded categories: {', '.join(left_out) or 'none'}; {dropped} are left out.",
    )
