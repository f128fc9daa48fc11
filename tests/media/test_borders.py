import numpy as np
import pytest
from clips import picture

from rba.media.borders import find_picture


@pytest.mark.parametrize("bars", [((12, 12), (0, 0)), ((0, 0), (30, 30)), ((0, 9), (0, 0)), ((5, 7), (3, 20))])
def test_bars_are_found_to_the_pixel(bars):
    (top, _), (left, _) = bars
    area = find_picture([frame := np.pad(picture([]), (*bars, (0, 0)), constant_values=16)])
    assert area.box == (left, top, left + 160, top + 96) and (area.cut(frame) == picture([])).all()


def test_the_dark_of_night_is_no_bar():
    rows, columns = np.indices((96, 160))
    headlights = picture([]) * (rows > 40 + np.abs(columns - 80) / 3)[..., None]
    lamp = picture([]) * (np.hypot(rows - 48, columns - 80) < 8)[..., None]
    assert all(find_picture([frame]).is_whole for frame in (headlights, lamp, 0 * lamp))
    assert find_picture([0 * lamp, picture([])]).is_whole  # A fade from black.


def test_a_round_picture_loses_its_black():
    rows, columns = np.indices((96, 160))
    area = find_picture([frame := picture([]) * (np.hypot(rows - 47.5, columns - 79.5) < 56)[..., None]])
    assert area.box == pytest.approx((24, 0, 136, 96), abs=1) and area.cut(frame).min() >= picture([]).min()
