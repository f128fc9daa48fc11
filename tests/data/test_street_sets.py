"""StreetHazards, MUAD and renamed copies of Cityscapes."""

import io
import shutil
import tarfile

import numpy as np
import pytest
from builders import CLASSES
from label_forms import coded, pairs, truth

from rba import RbaError, load_benchmark
from rba.data.benchmarks import open_held_out, open_to_measure
from rba.data.known import classes_of, for_classes, open_known
from rba.data.reading.options import LabelOptions


def street_hazards(root):
    for half, town, values in (
        ("train", "training/t1-3", (1, 8, 11, 4)),
        ("train", "validation/t4", (1, 8, 11, 4)),
        ("test", "test/t5", (1, 8, 14, 13)),
        ("test", "test/t6", (1, 8, 14, 13)),
    ):
        pairs(root / half, f"images/{town}/{{}}.png", f"annotations/{town}/{{}}.png", values)
    return root


def test_street_hazards(tmp_path):
    root = street_hazards(tmp_path / "set")
    for half in ("train", "test"):
        shutil.make_archive(str(tmp_path / f"tars/streethazards_{half}"), "tar", root, half)
    for source in (root, root / "test", tmp_path / "tars", tmp_path / "tars/streethazards_test.tar"):
        frames = open_to_measure(source, lambda: CLASSES)
        assert (frames.layout, frames.split, len(frames)) == ("StreetHazards", "test", 6)
        np.testing.assert_array_equal(frames.labels(0), truth(0) == 2)
    for source in (root, root / "train", tmp_path / "tars"):
        known = for_classes(open_known(source), CLASSES)
        assert (known.split, len(known), len(classes_of(known))) == ("training", 3, 13)
        np.testing.assert_array_equal(known.labels(0), truth(0))
    assert open_held_out(root).split == "validation"
    assert not open_to_measure(root / "train", lambda: CLASSES).holds_anomalies
    with pytest.raises(RbaError, match="Pick a test split"):
        load_benchmark(root / "train")


def test_a_renumbered_street_hazards_is_refused(tmp_path):
    pairs(tmp_path, "images/training/t1-3/{}.png", "annotations/training/t1-3/{}.png", (0, 7, 10, 3))
    with pytest.raises(RbaError, match=r"unexpected values \[0\]"):
        for_classes(open_known(tmp_path), CLASSES)


def test_bad_tar_archives_are_refused(tmp_path):
    with tarfile.open(tmp_path / "a.tar", "w") as archive:
        archive.addfile(tarfile.TarInfo("../a.png"), io.BytesIO())
    with pytest.raises(RbaError, match="outside its folder"):
        open_known(tmp_path / "a.tar")
    (tmp_path / "a.tar").write_bytes(b"cut")
    with pytest.raises(RbaError, match="truncated or damaged"):
        open_known(tmp_path / "a.tar")


@pytest.mark.parametrize(
    ("images", "masks"),
    [
        ("{0}/leftImg8bit", "{0}/leftLabel"),
        ("{0}/{0}/leftImg8bit", "{0}/{0}/leftLabel"),
        ("{0}/images", "{0}/masks"),
        ("images/{0}", "labels/{0}"),
    ],
)
def test_muad(images, masks, tmp_path):
    for split, values in {"train": (10, 0, 13, 255), "val": (10, 0, 13, 21), "test_OOD": (20, 0, 19, 21)}.items():
        names = images.format(split) + "/{}_leftImg8bit.png", masks.format(split) + "/{}_leftLabel.png"
        pairs(tmp_path, *names, values)
    for source in (tmp_path, *tmp_path.glob("test_OOD")):
        np.testing.assert_array_equal(open_to_measure(source, lambda: CLASSES).labels(0), coded(0, (1, 0, 1, 255)))
    np.testing.assert_array_equal(load_benchmark(tmp_path, anomaly_values=[19]).labels(0), coded(0, (0, 0, 1, 255)))
    for frames in (open_known(tmp_path), open_to_measure(tmp_path, lambda: CLASSES, "val")):
        np.testing.assert_array_equal(for_classes(frames, CLASSES).labels(0), truth(0))
    outliers = for_classes(open_known(tmp_path, "test_OOD"), CLASSES, training=True)
    np.testing.assert_array_equal(outliers.labels(0), coded(0, (254, 1, 254, 255)))


def test_muads_values_can_be_named_for_any_folder(tmp_path):
    pairs(tmp_path, "images/{}.png", "masks/{}.png", (10, 0, 19, 255))
    np.testing.assert_array_equal(load_benchmark(tmp_path, classes="muad").labels(0), coded(0, (0, 0, 1, 255)))


@pytest.mark.parametrize(
    ("images", "masks"),
    [
        ("images/city_gt_fine/@/{}_leftImg8bit.png", "annotation/city_gt_fine/@/{}_gtFine.png"),
        ("images/city_gt_fine/@/{}_leftImg8bit.png", "annotation/city_gt_fine/@/{}_gtFine_labelTrainIds.png"),
        ("city/images/city_gt_fine/@/{}_leftImg8bit.png", "city/annotation/city_gt_fine/@/{}_gtFine_labelIds.png"),
        ("images/@/{}_leftImg8bit.png", "labels/@/ulm/{}_gtFine_labelTrainIds.png"),
        ("images/@/{}.jpg", "segmentation/@/{}_gtFine.png"),
        ("images/@/ulm/{}_leftImg8bit.png", "gtFine/@/ulm/{}_gtFine_labelIds.png"),
        ("@/images/{}_leftImg8bit.png", "@/masks/{}_gtFine_labelIds.png"),
        ("leftImg8bit/@/ulm/{}_leftImg8bit.png", "gtFine/@/ulm/{}_gtFine.png"),
    ],
)
def test_renamed_copies_of_cityscapes(images, masks, tmp_path):
    sky, road, car, void = (23, 7, 26, 4) if "labelIds" in masks else (10, 0, 13, 255)
    for split, values in {"train": (sky, road, car, void), "val": (sky, road, road, void)}.items():
        pairs(tmp_path, images.replace("@", split), masks.replace("@", split), values)
    train, val = (for_classes(frames, CLASSES) for frames in (open_known(tmp_path), open_held_out(tmp_path)))
    assert (train.layout, len(train), len(val)) == ("Cityscapes", 3, 3)
    np.testing.assert_array_equal([train.labels(0), val.labels(0)], [truth(0), coded(0, (0, 1, 1, 255))])


def test_label_ids_under_the_short_name_are_refused_with_a_cure(tmp_path):
    pairs(tmp_path, "images/{}_leftImg8bit.png", "annotation/{}_gtFine.png", (23, 7, 26, 4))
    with pytest.raises(RbaError, match="--classes cityscapes"):
        for_classes(open_known(tmp_path), CLASSES)
    frames = for_classes(open_known(tmp_path, None, LabelOptions(classes="cityscapes")), CLASSES)
    np.testing.assert_array_equal(frames.labels(0), truth(0))
