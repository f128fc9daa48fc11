"""COCO's instance annotations, with the liberties that tools take."""

from dataclasses import dataclass, field
from pathlib import Path

from rba.data.decoding.drawings import Size
from rba.errors import RbaError, first_line
from rba.utils.files import read_json
from rba.utils.json_object import JsonObject


@dataclass(frozen=True)
class Category:
    id: str
    name: str
    group: str


@dataclass(frozen=True)
class Annotation:
    """`area` is None where the file gives none."""

    category: Category
    segmentation: object
    area: float | None
    box_area: float
    is_crowd: bool


@dataclass(frozen=True)
class CocoImage:
    file_name: str
    size: Size | None
    annotations: list[Annotation] = field(default_factory=list)


@dataclass(frozen=True)
class Coco:
    """`boxes_only` counts the annotations that were left out for lack of a mask."""

    categories: list[Category]
    images: list[CocoImage]
    boxes_only: int


def read_coco(path: Path) -> Coco:
    content = read_json(path)
    try:
        coco = _parse(content, path)
    except RbaError:
        raise
    except KeyError as error:
        raise RbaError(f"{path} lacks the key {error}. Pass COCO instance annotations with masks.") from error
    except (TypeError, ValueError, AttributeError, OverflowError) as error:
        raise RbaError(f"{path} holds a value of the wrong kind ({first_line(error)}). Repair it.") from error
    if not any(image.annotations for image in coco.images):
        problem = "only boxes, and no polygons or RLE" if coco.boxes_only else "no annotations"
        raise RbaError(f"{path} holds {problem}. Export COCO with segmentation masks.")
    return coco


def _id(value: object) -> str:
    """1, 1.0 and "1" are the same."""
    return str(value).strip().removesuffix(".0")


def _parse(content: JsonObject, path: Path) -> Coco:
    categories: dict[str, Category] = {}
    for each in content["categories"]:
        name = str(each["name"]) if isinstance(each["name"], int) else each["name"].strip()
        category = Category(_id(each["id"]), name, str(each.get("supercategory") or ""))
        if (other := categories.setdefault(category.id, category)).name != name:
            raise RbaError(f"{path} gives the id {category.id} to {other.name!r} and {name!r}. Renumber one.")
    images: dict[str, CocoImage] = {}
    for each in content["images"]:
        has_size = each.get("height") or each.get("width")
        size = (int(float(each["height"])), int(float(each["width"]))) if has_size else None
        image = CocoImage((each.get("file_name") or each["path"]).strip(), size)
        if (first := images.setdefault(_id(each["id"]), image)) != image:
            raise RbaError(
                f"{path} gives the id {each['id']} to {first.file_name} and {image.file_name}. Renumber one."
            )
    boxes_only = 0
    for number, each in enumerate(content["annotations"], 1):
        if each.get("segmentation") in (None, [], [[]], {}, ""):
            boxes_only += 1
            continue
        for kind, section, known in (("category", "categories", categories), ("image", "images", images)):
            if (wanted := _id(each[f"{kind}_id"])) not in known:
                raise RbaError(
                    f"Annotation {each.get('id', number)} has the {kind} {wanted}, which is not in {section} of "
                    f"{path}. Add it there, or correct the id."
                )
        images[_id(each["image_id"])].annotations.append(_annotation(each, categories[_id(each["category_id"])]))
    return Coco(list(categories.values()), sorted(images.values(), key=lambda image: image.file_name), boxes_only)


def _annotation(stored: JsonObject, category: Category) -> Annotation:
    _, _, width, height = map(float, stored.get("bbox") or (0, 0, 0, 0))
    area = None if stored.get("area") is None else float(stored["area"])
    is_crowd = _id(stored.get("iscrowd") or 0).lower() not in ("0", "false")
    return Annotation(category, stored["segmentation"], area, width * height, is_crowd)
