import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from rba import AnomalySegmenter, RbaError, Result
from rba.inference.objects import _opened, strangeness


def result_for(anomaly, threshold=0.5):
    labels = (np.arange(200) >= 100).astype(np.int32)[:, None].repeat(300, 1)
    return Result(anomaly, labels, np.full((200, 300, 3), 90, np.uint8), ["sky", "road"], "rba", (0, 1), threshold)


@pytest.fixture
def result():
    anomaly = np.zeros((200, 300), np.float32)
    anomaly[20:40, 30:60] = 0.9  # In the sky.
    anomaly[80:130, 200:240] = 0.7  # Stands on the road.
    anomaly[99:101] = np.maximum(anomaly[99:101], 0.95)  # A sliver along the horizon.
    return result_for(anomaly)


def test_objects_without_slivers_strangest_first(result):
    bird, cow = result.objects()
    assert (bird.box, cow.box) == ((30, 20, 60, 40), (200, 80, 240, 130))
    assert (bird.score, cow.area, strangeness(result.anomaly)) == pytest.approx((0.9, 2000, 0.9))
    np.testing.assert_array_equal(bird.mask, result.anomaly == np.float32(0.9))
    assert [len(result.objects(0.8)), len(result.objects(min_area=1000)), len(result.objects(1))] == [1, 1, 0]


@pytest.mark.parametrize("region", ["road", ["road"], (150, 0, 999, 999), np.arange(200)[:, None].repeat(300, 1) > 70])
def test_regions(result, region):
    assert [found.box[0] for found in result.objects(region=region)] == [200]


@pytest.mark.parametrize(
    ("region", "message"), [("lava", "sky, road"), ((5, 5, 1, 9), "x0 < x1"), (np.ones((2, 2)), "shape")]
)
def test_bad_regions(result, region, message):
    with pytest.raises(RbaError, match=message):
        result.objects(region=region)


def test_the_colour_scale_is_fixed_so_an_empty_road_looks_empty(result):
    quiet = np.asarray(result_for(np.random.default_rng(0).random((200, 300), np.float32) * 0.2).overlay())
    assert (quiet[60:] == 90).all() and (quiet[:60] != 90).any()
    assert np.asarray(result.overlay())[110, 220, 0] > 180


def test_hysteresis_makes_one_whole_object_of_shreds(model_folder, tmp_path):
    anomaly = np.zeros((100, 200), np.float32)
    anomaly[20:60, 20:120] = anomaly[70:90, 150:190] = 0.4  # A faint thing with two sure parts, and one without.
    anomaly[30:50, 30:50], anomaly[30:50, 90:110] = 0.9, 0.9
    plain = Result(
        anomaly, np.zeros(anomaly.shape, int), np.zeros((100, 200, 3), np.uint8), ["road"], "rba", (0, 1), 0.5
    )
    assert [each.area for each in plain.objects()] == [400, 400]
    (whole,) = replace(plain, hysteresis=0.2).objects()
    assert (whole.box, whole.score) == ((20, 20, 120, 60), pytest.approx(0.9))
    # The least area applies to the grown object, and a quarter of it to a sure part.
    assert [len(replace(plain, hysteresis=0.2).objects(min_area=least)) for least in (1600, 1601)] == [1, 0]
    assert not plain.objects(min_area=401) and not replace(plain, hysteresis=0.01).objects(min_area=401)

    segmenter = AnomalySegmenter.from_pretrained(model_folder)
    assert segmenter(plain.image).hysteresis == 0 and "hysteresis" not in segmenter.describe()
    segmenter.bundle.hysteresis = 0.2
    segmenter.save_pretrained(tmp_path)
    assert AnomalySegmenter.from_pretrained(tmp_path)(plain.image).hysteresis == 0.2
    assert json.loads((tmp_path / "rba_config.json").read_text())["format_version"] == 4


@given(st.integers(0, 10_000), st.integers(1, 40), st.integers(1, 40), st.sampled_from([3, 5, 7]))
def test_the_fast_opening_is_scipys(seed, height, width, side):
    mask = np.random.default_rng(seed).random((height, width)) > 0.04
    np.testing.assert_array_equal(_opened(mask.copy(), side), ndimage.grey_opening(mask.view(np.uint8), size=side))
