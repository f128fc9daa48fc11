"""Liberties that labelling tools take, which a reader must know of."""

import json

import numpy as np
import pytest
from builders import CLASSES, save
from label_forms import HEIGHT, WIDTH, boxes, coco_json, corners, pairs, picture, tagged, truth, write

from rba import RbaError, load_benchmark
from rba.augmentation.outliers.coco import read_photos
from rba.augmentation.outliers.sources import open_outliers
from rba.data.known import for_classes, open_known

CARS = truth(0) == 2


def label_studio_coco(root, orientation, width, scaled_by_stored=True):
    """Percentages of the upright photo, times the size that the converter took for the photo's."""
    tagged(root / "images/a.png", picture(0)[:, :width], orientation)
    size = (HEIGHT, width) if orientation > 4 and scaled_by_stored else (width, HEIGHT)
    polygon = np.array(corners(boxes(0)["car"])) / ((width, HEIGHT) * 4) * (size * 4)
    content = {
        "images": [{"id": 0, "file_name": "images/a.png", "width": size[0], "height": size[1]}],
        "categories": [{"id": 0, "name": "cow"}],
        "annotations": [{"image_id": 0, "category_id": 0, "segmentation": [polygon.tolist()], "iscrowd": 0}],
        "info": {"contributor": "Label Studio"},
    }
    write(root / "result.json", content)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(("width", "scaled_by_stored"), [(WIDTH, True), (WIDTH, False), (HEIGHT, True)])
def test_label_studios_coco_lies_on_the_upright_photo(orientation, width, scaled_by_stored, tmp_path, caplog):
    label_studio_coco(tmp_path, orientation, width, scaled_by_stored)
    np.testing.assert_array_equal(load_benchmark(tmp_path).labels(0), CARS[:, :width])
    cutout = open_outliers(tmp_path, CLASSES, min_side=0).outliers[0].load()
    np.testing.assert_array_equal(cutout, np.broadcast_to((200, 30, 30, 255), (12, 12, 4)))
    assert "EXIF" not in caplog.text


def test_the_flag_overrules_what_is_known_of_label_studio(tmp_path):
    label_studio_coco(tmp_path, 6, WIDTH)
    turned = load_benchmark(tmp_path, label_orientation="stored").labels(0)
    (photo,) = read_photos(tmp_path / "result.json", CLASSES, (), (), label_orientation="stored")
    np.testing.assert_array_equal(turned, photo.mask_of(photo.instances[0]))
    assert turned[CARS].mean() < 0.5


@pytest.mark.parametrize(
    ("mark", "crowds"),
    [("file name", 0), ("attributes", 0), ("groups", 0), ("no polygon", 0), ("is_crowd", 2), ("none", 2), ("COCO", 2)],
)
def test_cvats_brush_masks_are_objects_and_crowds_stay_crowds(mark, crowds, tmp_path):
    content = coco_json(kind="runs", order=("car",))
    content["categories"] = [{"id": 1, "name": "cow", "supercategory": "" if mark in ("groups", "COCO") else "animal"}]
    content["info"] = {"contributor": "COCO Consortium" * (mark == "COCO")}
    attributes = {"attributes": {"occluded": False}, "is_crowd": {"occluded": False, "is_crowd": True}}.get(mark, {})
    for annotation in content["annotations"]:
        annotation |= {"iscrowd": 1, "attributes": attributes}
    if mark != "no polygon":
        content["annotations"][2] = coco_json(order=("car",))["annotations"][2]
    name = "instances_default.json" if mark == "file name" else "instances_train.json"
    file = write(pairs(tmp_path, "images/{}.jpg") / "annotations" / name, content)
    instances = [each for photo in read_photos(file, CLASSES, (), ()) for each in photo.instances]
    assert sum(each.is_crowd for each in instances) == crowds
    np.testing.assert_array_equal(load_benchmark(tmp_path).labels(0), CARS)
    if not crowds:
        assert len(open_outliers(tmp_path, CLASSES, single_instances=True).outliers) == 3


def supervisely(root, *datasets):
    for name in datasets:
        pairs(root / name.replace("/", "/datasets/"), "img/{}.jpg", "masks_machine/{}.png", (2, 3, 1, 0))
    write(root / "meta.json", {"classes": [{"title": name} for name in ("car", "sky", "road")]})


def test_nested_supervisely_datasets(tmp_path):
    supervisely(tmp_path, "drives", "drives/night", "drives/night/rain", "walks/day")
    frames = for_classes(open_known(tmp_path), CLASSES)
    assert [frame.name for frame in frames.frames[::3]] == [
        "drives/a",
        "drives/night/a",
        "drives/night/rain/a",
        "walks/day/a",
    ]
    np.testing.assert_array_equal(frames.labels(9), truth(0))
    assert [len(open_known(tmp_path, split)) for split in ("drives", "drives/night", "walks")] == [9, 6, 3]
    inner = for_classes(open_known(tmp_path / "drives/datasets/night"), CLASSES)
    np.testing.assert_array_equal(inner.labels(3), truth(0))


def test_nested_supervisely_splits_are_not_pooled(tmp_path):
    supervisely(tmp_path, "a/train", "a/train/night", "a/val", "b/train")
    assert (len(open_known(tmp_path)), len(open_known(tmp_path, "val"))) == (9, 3)


def test_nested_coco_files_are_not_skipped(tmp_path):
    for folder in ("drives", "drives/datasets/night"):
        write(pairs(tmp_path / folder, "images/{}.jpg") / "annotations/instances.json", coco_json())
    with pytest.raises(RbaError, match=r"night.*could each be the labels"):
        open_known(tmp_path)


@pytest.mark.parametrize(
    ("tag", "told_by"),
    [
        ("tag", None),
        ("brush-labels", None),
        ("my-seg", None),
        ("street-scene", "JSON-MIN"),
        ("street-scene", "JSON"),
        ("street-scene", "CSV"),
        ("street-scene", "classes.txt"),
        ("street-scene", None),
    ],
)
def test_hyphens_in_label_studios_tags_and_labels(tag, told_by, tmp_path, caplog):
    names = ["road", "traffic-light"]
    save(tmp_path / "a.png", picture(0))
    for index, name in enumerate(names):
        save(tmp_path / f"task-1-annotation-1-by-1-{tag}-{name}-0.png", (truth(0) == index).astype(np.uint8) * 255)
    told = {"JSON-MIN": {tag: []}, "JSON": {"annotations": [{"result": [{"from_name": tag}]}]}}.get(told_by, {})
    if told_by == "CSV":
        write(tmp_path / "project.csv", f"id,image,{tag}\n1,a.png,[]")
    else:
        write(tmp_path / "project.json", json.dumps([{"id": 1, "image": "a.png"} | told]))
    if told_by == "classes.txt":
        write(tmp_path / told_by, "\n".join(names))
    is_open = tag == "street-scene" and not told_by
    assert open_known(tmp_path).class_names == ["scene-" * is_open + name for name in names]
    assert ("classes.txt" in caplog.text) == is_open
