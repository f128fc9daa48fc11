"""Masks and class lists that could be misread: each is read rightly, or refused with a cure that works."""

import json

import numpy as np
import pytest
from builders import CLASSES, save
from hypothesis import given
from hypothesis import strategies as st
from label_forms import FORMS, FROM_ONE, coco_json, coded, painted, pairs, picture, tagged, truth, with_palette, write
from pycocotools import mask as rle

from rba import RbaError, load_benchmark
from rba.augmentation.outliers.sources import open_outliers
from rba.augmentation.pasting.staged import Staged
from rba.data.class_names import find_class
from rba.data.decoding.drawings import coco_mask
from rba.data.decoding.rasters import read_raster
from rba.data.known import for_classes, open_known
from rba.data.reading.options import LabelOptions
from rba.utils.label_values import OUTLIER

FROM_ZERO = (1, 2, 0, 255)
MODEL_IDS = (0, 1, 2, 255)
CARS = truth(0) == 2


def folder(root, values, class_list=None, name="classes.txt"):
    pairs(root, "images/{}.png", "masks/{}.png", values)
    if class_list is not None:
        write(root / name, class_list)
    return root


def read(root, index=0, **options):
    return for_classes(open_known(root, None, LabelOptions(**options)), CLASSES).labels(index)


def assert_right(root, index=0, **options):
    np.testing.assert_array_equal(read(root, index, **options), truth(index))


@pytest.mark.parametrize(
    ("name", "text", "values"),
    [
        ("classes.txt", "# my classes\r\nCar  # and vans\r\n sky \r\nRoads\r\n\r\n", FROM_ZERO),
        ("classes.txt", "car\n\nsky\n\nroad", FROM_ZERO),
        ("classes.txt", "car\n\nsky\nroad", (2, 3, 0, 255)),
        ("classes.txt", "unlabelled\ncar;automobile\nsky\nroad, route", FROM_ONE),
        ("classes.txt", "car, sky, road", FROM_ZERO),
        ("classes.txt", "1 car\n2 sky\n3 road", FROM_ONE),
        ("classes.txt", "road: 7\nsky: 23\ncar: 255\nignore: 4", (23, 7, 255, 4)),
        ("labels.txt", "__ignore__\n_background_\ncar\nsky\nroad", FROM_ONE),
        ("classes.txt", "```\ncar\nsky\nroad\n```", FROM_ZERO),
        ("classes.csv", "colour,name\n#00008e,car\n#4682b4,sky\n#804080,road", painted),
        ("classes.csv", 'name,r,g,b\n"car,\nvan",0.0,0,1.42E+02\nsky,70,130,180\nroad,128,64,128', painted),
        ("id2label.json", '{"1": "car", "note": "by hand", "2": "sky", "3": "road"}', FROM_ONE),
        ("obj.names", "car\nsky\nroad\n", FROM_ZERO),
        ("classes.csv", 'Export\n\nname;id\n"car";1\n"sky";2\n"road";3\n;\n', FROM_ONE),
        ("classes.json", '["car", "sky", "road"]', FROM_ZERO),
        ("label2id.json", '{"road": 3, "car": 1, "sky": 2}', FROM_ONE),
        ("data.yaml", "nc: 4\nnames: [no, car, sky, road]", FROM_ONE),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_class_lists_in_each_spelling(name, text, values, encoding, tmp_path):
    (folder(tmp_path, values) / name).write_bytes(text.encode(encoding))
    assert_right(tmp_path)


@pytest.mark.parametrize("place", [".", "train", "train/masks", "val"])
def test_a_list_is_found_wherever_it_lies(place, tmp_path):
    folder(tmp_path / "train", FROM_ZERO)
    write(tmp_path / place / "classes.txt", "car\nsky\nroad")
    assert_right(tmp_path)
    assert_right(tmp_path / "train")


def test_a_list_wins_over_the_layouts_own_classes(tmp_path):
    write(pairs(tmp_path, "train/{}.png", "trainannot/{}.png", FROM_ZERO) / "classes.txt", "car\nsky\nroad")
    assert_right(tmp_path)


@pytest.mark.parametrize(
    ("values", "text", "message", "cured"),
    [
        ((0, 2, 0, 255), "sky\n\nroad\ncar", "empty line, so 2 is 'road'", "sky\nvoid\nroad\ncar"),
        ((0, 1, 0, 2), "sky\nroad", r"\[2\].*names only the values 0 and 1", "sky\nroad\nvoid"),
        ((1, 2, 1, 255), "sky\nroad", "count from 1", "unlabelled\nsky\nroad"),
        ((0, 255, 0, 0), "sky\nroad", "only 0 and 255", "0 sky\n255 road"),
        ((0, 1, 0, 255), "Himmel\nWeg", "match none of the model's", "sky\nroad"),
        ((0, 1, 0, 255), "My map\nsky:0,0,9\nroad:0,9,0", "no colour in 'My map'", "sky:0,0,9\nroad:0,9,0"),
        ((0, 1, 0, 255), "0 sky\n1 road\n1 car", "gives 1 to 'road' and 'car'", "0 sky\n1 road"),
    ],
)
def test_a_list_that_does_not_fit_is_refused(values, text, message, cured, tmp_path):
    with pytest.raises(RbaError, match=message):
        read(folder(tmp_path, values, text))
    write(tmp_path / "classes.txt", cured)
    np.testing.assert_array_equal(read(tmp_path)[4:], coded(0, (0, 1, 0, 0))[4:])


def test_the_classes_follow_their_values_and_not_their_keys(tmp_path):
    folder(tmp_path, MODEL_IDS, '{"2": "car", "0": "sky", "1": "road"}', "id2label.json")
    assert list(open_known(tmp_path, None).class_names) == ["sky", "road", "car"]


def test_lists_that_disagree_need_a_flag(tmp_path):
    write(folder(tmp_path, FROM_ZERO, "car\nsky\nroad") / "data.yaml", "names: [sky, road, car]")
    with pytest.raises(RbaError, match=r"disagree.*--classes FILE"):
        read(tmp_path)
    assert_right(tmp_path, classes=str(tmp_path / "classes.txt"))


@pytest.mark.parametrize(
    ("values", "classes"), [((1, 2, 3, 0), "model-from-1"), ((23, 7, 26, 0), "cityscapes"), (painted, "cityscapes")]
)
def test_values_without_names_are_offered_a_standard_list(values, classes, tmp_path):
    with pytest.raises(RbaError, match=f"--classes {classes}"):
        read(folder(tmp_path, values))
    assert_right(tmp_path, classes=classes)


def test_ade20k_counts_from_one_even_without_its_last_class(tmp_path):
    pairs(tmp_path, "images/training/ADE_{}.jpg", "annotations/training/ADE_{}.png", (1, 2, 1, 0))
    np.testing.assert_array_equal(read(tmp_path), coded(0, (0, 1, 0, 255)))
    write(tmp_path / "classes.txt", "\n".join(["road", "sky", *["wall"] * 148]))
    np.testing.assert_array_equal(read(tmp_path), coded(0, (1, 0, 1, 255)))


@pytest.mark.parametrize(
    ("values", "text", "warning"),
    [
        (MODEL_IDS, None, "taken as the model's ids"),
        ((1, 1, 1, 255), "sky\nroad\ncar", "Only one class has pixels: road"),
        ((255, 255, 2, 255), "sky\nroad\ncar", "Nearly all pixels are void"),
        (MODEL_IDS, "sky\nroad\ntram", "no class for tram"),
    ],
)
def test_an_odd_reading_is_warned_of(values, text, warning, tmp_path, caplog):
    read(folder(tmp_path, values, text))
    assert warning in caplog.text


def test_a_class_called_outlier_is_one(tmp_path):
    folder(tmp_path, painted, "sky:70,130,180\nroad:128,64,128\nOutlier:0,0,142", "labelmap.txt")
    np.testing.assert_array_equal(read(tmp_path), coded(0, (0, 1, OUTLIER, 255)))


def test_masks_without_any_class_are_refused(tmp_path):
    with pytest.raises(RbaError, match=r"Every pixel .* is void"):
        read(folder(tmp_path, (255,) * 4))


@pytest.mark.parametrize(
    ("indices", "greys"),
    [((2, 0, 1, 3), (1, 2, 0, 255)), ((0, 1, 2, 255), (0, 100, 200, *[255] * 253)), ((0, 1, 2, 255), (0,) * 256)],
    ids=["reordered", "brightened", "blank"],
)
def test_grey_palettes(indices, greys, tmp_path):
    assert_right(folder(tmp_path, lambda index: with_palette(coded(index, indices), np.repeat(greys, 3))))


def test_palettes_that_differ_need_a_flag_or_their_colours(tmp_path):
    def rolled(index):
        colours = np.roll([(70, 130, 180), (128, 64, 128), (0, 0, 142), (0, 0, 0)], index, 0)
        return with_palette(coded(index, np.roll(range(4), -index)), colours)

    with pytest.raises(RbaError, match=r"palettes differ.*--palette index.*labelmap\.txt"):
        read(folder(tmp_path, rolled, "sky\nroad\ncar\nvoid"))
    assert_right(tmp_path, palette="index")
    labels = load_benchmark(tmp_path, palette="colour", anomaly_values=["#00008e"]).labels(2)
    np.testing.assert_array_equal(labels, truth(2) == 2)
    write(tmp_path / "labelmap.txt", "road:128,64,128\ncar:0,0,142\nsky:70,130,180")
    assert_right(tmp_path, 2)


def test_a_palette_that_repeats_the_lists_colours_keeps_its_void(tmp_path):
    colours = np.full((256, 3), 255)
    colours[[10, 0, 13]] = (70, 130, 180), (128, 64, 128), (0, 0, 142)
    folder(tmp_path, lambda index: with_palette(coded(index, (10, 0, 13, 255)), colours))
    assert_right(tmp_path, classes="cityscapes-train-ids", background="sky")


def test_white_at_index_zero_is_still_white(tmp_path):
    folder(tmp_path, lambda index: with_palette(coded(index, (1, 1, 0, 1)), [(255,) * 3, (0,) * 3]))
    with pytest.raises(RbaError, match="--anomaly-values 255"):
        load_benchmark(tmp_path)
    np.testing.assert_array_equal(load_benchmark(tmp_path, anomaly_values=[255]).labels(0), CARS)


@pytest.mark.parametrize(
    ("inlier", "anomaly", "text"),
    [
        ((0, 0, 0, 0), (0, 0, 0, 255), None),
        ((255, 255, 255, 0), (0, 0, 0, 120), None),
        ((0, 0, 0), (255, 0, 0), None),
        (0, 1, "road\nobstacle"),
        (1, 0, "anomaly\nbackground"),
        (0, 255, "0 road\n255 obstacle"),
    ],
)
def test_anomalies_by_paint_colour_or_name(inlier, anomaly, text, rba, model_folder, tmp_path):
    folder(tmp_path, (inlier, inlier, anomaly, inlier), text)
    np.testing.assert_array_equal(load_benchmark(tmp_path).labels(0), CARS)
    assert rba("evaluate", tmp_path, "--model", model_folder, "--bootstrap", 0)[1].split()[:2] == ["scorer", "AP"]


def test_a_flag_that_marks_nothing_is_warned_of(tmp_path, caplog):
    load_benchmark(folder(tmp_path, (0, 0, 1, 0)), anomaly_values=[7])
    assert "No pixel is marked as an anomaly" in caplog.text


@pytest.mark.parametrize("format", ["WEBP", "JPEG"])
def test_lossy_masks_are_refused_whatever_their_name(format, tmp_path):
    save(folder(tmp_path, MODEL_IDS) / "masks/a.png", truth(0), format="WEBP", lossless=True)
    assert_right(tmp_path)
    save(tmp_path / "masks/a.png", truth(0), format=format, quality=100)
    with pytest.raises(RbaError, match=f"lossy {format}"):
        read(tmp_path)


@pytest.mark.parametrize("orientation", range(2, 9))
def test_masks_turn_like_their_photos(orientation, tmp_path, caplog):
    tagged(tmp_path / "images/a.png", picture(0), orientation)
    tagged(tmp_path / "masks/a.png", truth(0), orientation)
    assert_right(tmp_path)
    save(tmp_path / "masks/a.png", truth(0))
    assert_right(tmp_path)
    tagged(tmp_path / "masks/a.png", truth(0), orientation, tag=False)
    assert_right(tmp_path, label_orientation="stored")
    caplog.clear()
    if orientation > 4:
        assert_right(tmp_path)
        assert "EXIF rotation" in caplog.text
    else:
        with pytest.raises(RbaError, match="--label-orientation stored"):
            read(tmp_path)


def test_coco_with_the_size_from_before_the_rotation(tmp_path):
    tagged(tmp_path / "a.png", picture(0), 6)
    stored = np.asfortranarray(np.rot90(CARS), np.uint8)
    shape = {"size": stored.shape, "counts": rle.encode(stored)["counts"].decode()}
    content = {
        "images": [{"id": 1, "file_name": "a.png", "height": 48, "width": 32}],
        "categories": [{"id": 1, "name": "cow"}],
        "annotations": [{"image_id": 1, "category_id": 1, "segmentation": shape}],
    }
    write(tmp_path / "all.json", content)
    np.testing.assert_array_equal(load_benchmark(tmp_path).labels(0), CARS)
    cutout = open_outliers(tmp_path, CLASSES, min_side=0).outliers[0].load()
    np.testing.assert_array_equal(cutout, np.broadcast_to((200, 30, 30, 255), (12, 12, 4)))


def cows(root, change=lambda annotation: None, category="cow"):
    content = coco_json(order=("car",))
    content["categories"][0]["name"] = category
    for annotation in content["annotations"]:
        change(annotation)
    write(pairs(root, "images/{}.jpg") / "annotations.json", content)
    write(root / "meta.json", {"images": 3})
    return root


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda each: each.pop("segmentation"), {}, "only boxes"),
        (lambda each: each.update(category_id="0"), {}, "Annotation 1 has the category 0, which is not in categories"),
        (lambda each: each.update(area=0), {"single_instances": True}, "under 900 pixels. Pass --paste photos"),
        (lambda each: None, {"min_side": 480}, "Pass --min-outlier-side 32"),
        (lambda each: None, {"exclude": ["cow"]}, "known or excluded: cow"),
    ],
)
def test_coco_without_outliers_names_the_cause(change, options, message, tmp_path):
    with pytest.raises(RbaError, match=message):
        open_outliers(cows(tmp_path, change), CLASSES, **{"min_side": 0} | options)


def test_one_box_among_masks_is_passed_over(tmp_path):
    cows(tmp_path, lambda each: each["image_id"] or each.pop("segmentation"))
    assert [each.source.stem for each in open_outliers(tmp_path, CLASSES, min_side=0).outliers] == ["b 1", "c.2"]


def test_staging_leaves_street_furniture_out(coco, tmp_path):
    options = {"single_instances": True, "ordinary": Staged.ordinary_categories}
    assert len(open_outliers(coco, CLASSES, **options).outliers) == 3
    with pytest.raises(RbaError, match="known or excluded: bench"):
        open_outliers(cows(tmp_path, category="bench"), CLASSES, **options)
    for other in ({"keep": ["bench"]}, {"ordinary": ()}):
        assert [each.label for each in open_outliers(tmp_path, CLASSES, **options | other).outliers] == [OUTLIER] * 3


def test_mapillary_knows_cocos_animals():
    names = ["Bird", "Ground Animal", "Road"]
    assert [find_class(name, names) for name in ("bird", "cow", "dog", "teddy bear", "hot dog")] == [
        0,
        1,
        1,
        None,
        None,
    ]
    assert find_class("cow", ["road", "animal"]) == 1


def test_a_fingerprint_follows_the_reading_and_not_the_place(tmp_path):
    def fingerprint(root):
        return for_classes(open_known(root), CLASSES).fingerprint()

    for name in ("here", "there"):
        FORMS["cvat_mask"](tmp_path / name)
        FORMS["label_studio_coco"](tmp_path / f"{name}-coco")
    for ending, file, old, new in (("", "labelmap.txt", "car", "sky"), ("-coco", "result.json", "[4, 10", "[5, 10")):
        assert fingerprint(tmp_path / f"here{ending}") == fingerprint(tmp_path / f"there{ending}")
        path = tmp_path / f"there{ending}" / file
        write(path, path.read_text().replace(old, new))
        assert fingerprint(tmp_path / f"here{ending}") != fingerprint(tmp_path / f"there{ending}")


@pytest.mark.parametrize(
    ("line", "message"),
    [("0 0.5 0.5 0.2 0.2", "only boxes"), ("0 4 4 40 4 40 20", "beyond 0 to 1"), ("car 0 0 1 0 1 1", "Line 1 of")],
)
def test_yolo_lines_that_are_no_polygons(line, message, tmp_path):
    write(pairs(tmp_path, "images/{}.jpg") / "labels/a.txt", line)
    with pytest.raises(RbaError, match=message):
        read(tmp_path)


def test_a_yolo_class_without_a_name_is_no_background(tmp_path):
    FORMS["yolo"](tmp_path)
    write(tmp_path / "streets.yaml", "names: {1: sky, 2: road}")
    with pytest.raises(RbaError, match=r"unexpected values \[0\]"):
        read(tmp_path)


masks = st.builds(
    lambda seed, height, width, count: np.random.default_rng(seed).integers(count, size=(height, width)),
    *(st.integers(0, 999), st.integers(1, 9), st.integers(1, 9), st.sampled_from([1, 2, 300])),
)


@given(masks)
def test_runs_keep_every_pixel(values):
    raster = read_raster(values, "a")
    np.testing.assert_array_equal(raster.paint(np.array([swatch.number for swatch in raster.swatches])), values)
    assert {swatch.number: n for swatch, n in raster.counts().items()} == dict(
        zip(*np.unique(values, return_counts=True), strict=True)
    )


@given(masks)
def test_plain_runs_decode_as_pycocotools_does(values):
    edges = np.flatnonzero(np.diff((values % 2).ravel("F"), prepend=0, append=2))
    stored = json.loads(json.dumps({"size": values.shape, "counts": np.diff(edges, prepend=0).tolist()}))
    compressed = rle.frPyObjects(stored, *values.shape)
    for segmentation in (stored, compressed):
        np.testing.assert_array_equal(coco_mask(segmentation, values.shape), values % 2)
