"""Files that Pillow alone misreads or refuses."""

import struct
import zlib

import numpy as np
import pytest
from PIL import Image

from rba import RbaError
from rba.media.images import load_image

PHOTO = np.random.default_rng(0).integers(0, 256, (24, 32, 3), np.uint8)
GREY = PHOTO[..., 0]


def wide_png(path, values):
    def chunk(kind, content):
        return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))

    header = struct.pack(">IIBBBBB", values.shape[1], values.shape[0], 16, 2, 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in values))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", rows) + chunk(b"IEND", b""))
    return path


def tiff(path, content, bits, *, photometric=1, samples=1, floating=False, deflate=False):
    content = zlib.compress(content) if deflate else content
    tags = {256: 32, 257: 24, 258: bits, 259: 8 if deflate else 1, 262: photometric, 273: 8, 277: samples, 278: 24}
    tags |= {279: len(content), 339: 3 if floating else 1}
    entries = b"".join(struct.pack("<HHIHH", tag, 3, 1, value, 0) for tag, value in tags.items())
    start = b"II*\0" + struct.pack("<I", 8 + len(content))
    path.write_bytes(start + content + struct.pack("<H", len(tags)) + entries + bytes(4))
    return path


@pytest.mark.parametrize("bits", [8, 10, 12, 16])
def test_a_sensors_bits_within_sixteen(bits, tmp_path, caplog):
    wide = PHOTO.astype(np.uint16) << (bits - 8)
    Image.fromarray(wide[..., 0]).save(tmp_path / "grey.png")
    np.testing.assert_array_equal(load_image(tmp_path / "grey.png")[..., 0], GREY)
    np.testing.assert_array_equal(load_image(wide_png(tmp_path / "colour.png", wide)), PHOTO)
    for deflate in (False, True):
        path = tiff(tmp_path / "a.tif", wide.astype("<u2").tobytes(), 16, photometric=2, samples=3, deflate=deflate)
        np.testing.assert_array_equal(load_image(path), PHOTO)
    assert caplog.text.count(f"only the low {bits}") == (bits < 16)


def test_fourteen_bits_may_be_a_dark_scene(tmp_path, caplog):
    np.testing.assert_array_equal(load_image(wide_png(tmp_path / "a.png", PHOTO.astype(int) << 6)), PHOTO >> 2)
    assert "only the low 14" in caplog.text


def test_a_tiffs_declared_depth_needs_no_guess(tmp_path, caplog):
    dark = GREY.ravel() // 8
    packed = np.packbits(np.pad(np.unpackbits(dark[:, None], axis=1), ((0, 0), (0, 4))))
    np.testing.assert_array_equal(load_image(tiff(tmp_path / "a.tif", packed.tobytes(), 12))[..., 0].ravel(), dark)
    assert not caplog.text


@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), ("<u2", 65535), ("<f4", 1)])
def test_white_is_zero(dtype, white, tmp_path):
    stored = ((255 - GREY.astype(int)) * white / 255).astype(dtype)
    path = tiff(tmp_path / "a.tif", stored.tobytes(), 8 * stored.itemsize, photometric=0, floating=white == 1)
    np.testing.assert_array_equal(load_image(path)[..., 0], GREY)


def test_tiffs_that_are_not_read_say_why(tmp_path):
    path = tiff(tmp_path / "a.tif", PHOTO.astype("<f4").tobytes(), 32, photometric=2, samples=3, floating=True)
    with pytest.raises(RbaError, match="kind of TIFF that is not read"):
        load_image(path)
    with pytest.raises(RbaError, match=r"a\.tif holds values .* to 4080, a range that is not read"):
        load_image(tiff(path, (GREY.astype("<f4") * 16).tobytes(), 32, floating=True))


@pytest.mark.parametrize("options", [{}, {"progressive": True}, {"restart_marker_rows": 1}])
def test_a_jpeg_may_lack_its_end_marker_but_no_pixels(options, tmp_path):
    path = tmp_path / "a.jpg"
    Image.fromarray(PHOTO).save(path, **options)
    content, whole = path.read_bytes(), load_image(path)
    for missing in (1, 2):
        path.write_bytes(content[:-missing])
        np.testing.assert_array_equal(load_image(path), whole)
    for missing in (12, 40, 90):
        path.write_bytes(content[:-missing])
        with pytest.raises(RbaError, match="damaged"):
            load_image(path)
