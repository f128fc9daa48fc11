import hashlib
import shutil
from pathlib import Path

import numpy as np
import pytest
from builders import photo, save
from servers import FileServer

from rba import RbaError, load_benchmark
from rba.data.public import PUBLIC_SETS, Archive

IMAGE = photo(size=(4, 6))
SCENE = "04_Weg_8_000000_000030"
CITY = "frankfurt_000001_046504"


def mask(*values):
    return np.tile(np.array(values, np.uint8), (4, 6 // len(values)))


STANDARD = mask(0, 1, 255)
LAYOUTS = {
    "Road Anomaly": ("frames/a.b.jpg", "frames/a.b.labels/labels_semantic.png", mask(0, 2)),
    "SMIYC anomaly track": ("images/v0.jpg", "labels_masks/v0_labels_semantic.png", STANDARD),
    "SMIYC obstacle track": ("images/v0.webp", "labels_masks/v0_labels_semantic.png", STANDARD),
    "Fishyscapes Lost & Found": (
        f"leftImg8bit/test/04_Weg_8/{SCENE}_leftImg8bit.png",
        f"fishyscapes_lostandfound/0000_{SCENE}_labels.png",
        np.dstack([STANDARD] * 3),
    ),
    "Fishyscapes Static": (f"fs_static_images_v1/0000_{CITY}_rgb.png", f"fs_val_v1/0000_{CITY}_labels.png", STANDARD),
    "Lost and Found (test)": (
        f"leftImg8bit/test/04_Weg_8/{SCENE}_leftImg8bit.png",
        f"gtCoarse/test/04_Weg_8/{SCENE}_gtCoarse_labelIds.png",
        mask(1, 37, 0),
    ),
    "images and masks": ("wrapper/images/0.png", "wrapper/labels_masks/0.png", mask(0, 2)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_are_recognised(layout, tmp_path):
    image, labels, values = LAYOUTS[layout]
    save(tmp_path / image, IMAGE, format="JPEG")
    save(tmp_path / labels, values)
    frames = load_benchmark(tmp_path)
    expected = mask(0, 1) if values.max() == 2 else STANDARD
    assert (frames.layout, len(frames)) == (layout, 1)
    np.testing.assert_array_equal(frames[0][1], expected)
    np.testing.assert_array_equal(load_benchmark(frames.to_dataset())[0][1], expected)


def test_fishyscapes_static_adds_its_overlay_to_cityscapes(tmp_path):
    save(tmp_path / f"fs_val_v3/0000_{CITY}_labels.png", STANDARD)
    np.savez(tmp_path / f"fs_val_v3/0000_{CITY}_rgb.npz", rgb=np.full(IMAGE.shape, -100))
    with pytest.raises(RbaError, match=f"{CITY}_leftImg8bit.png"):
        load_benchmark(tmp_path)
    save(tmp_path / f"leftImg8bit/val/frankfurt/{CITY}_leftImg8bit.png", IMAGE)
    for root in (tmp_path, tmp_path / "fs_val_v3"):
        np.testing.assert_array_equal(load_benchmark(root)[0][0], (IMAGE.astype(int) - 100).clip(0))


def test_files_pair_by_name(tmp_path):
    for number in (1, 10, 2):
        save(tmp_path / f"images/{number}.png", np.full_like(IMAGE, number))
        save(tmp_path / f"masks/{number}_mask.png", (np.arange(24).reshape(4, 6) < number).astype(np.uint8))
    assert [image[0, 0, 0] - labels.sum() for image, labels in load_benchmark(tmp_path)] == [0, 0, 0]
    save(tmp_path / "images/3.png", IMAGE)
    with pytest.raises(RbaError, match=r"3\.png has no mask"):
        load_benchmark(tmp_path)


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        ((0, 255), {"anomaly_values": [255]}, (0, 1)),
        ((0, 1, 2), {"anomaly_values": [2], "void_values": [0]}, (255, 0, 1)),
    ],
)
def test_ambiguous_values_need_a_flag(values, options, expected, tmp_path):
    save(tmp_path / "images/a.png", IMAGE)
    save(tmp_path / "masks/a.png", mask(*values))
    with pytest.raises(RbaError, match=r"ambiguous.*--anomaly-values"):
        load_benchmark(tmp_path)
    np.testing.assert_array_equal(load_benchmark(tmp_path, **options)[0][1], mask(*expected))


def test_the_real_sets(shared):
    assert len(load_benchmark(shared("data/RoadAnomaly_jpg"))) == 60
    obstacles = load_benchmark(shared("data/dataset_ObstacleTrack"))
    assert (len(obstacles), obstacles.track, np.unique(obstacles[0][1]).tolist()) == (30, "obstacle", [0, 1, 255])


def test_a_public_name_downloads_checks_and_caches(anomalies, tmp_path, monkeypatch):
    content = Path(shutil.make_archive(tmp_path / "set", "zip", anomalies.parent, anomalies.name)).read_bytes()
    with FileServer({"/set.zip": content[:-1] + b"x"}, drops=1) as server:
        archive = Archive(f"{server.url}/set.zip", f"md5:{hashlib.md5(content).hexdigest()}")
        monkeypatch.setitem(PUBLIC_SETS, "road-anomaly", [archive])
        with pytest.raises(RbaError, match="checksum"):
            load_benchmark("road-anomaly")
        server.files["/set.zip"] = content
        assert len(load_benchmark("road-anomaly")) == 5
    assert len(load_benchmark("road-anomaly")) == 5
