import codecs
import io
import struct
import sys
import zlib

import numpy as np
import pytest
import torch
from builders import photo, save
from PIL import Image
from servers import FileServer

from rba import RbaError
from rba.media.discovery import find_files
from rba.media.images import load_image, load_window, resize
from rba.utils.files import atomic_path, read_text

PHOTO = photo()
GREY = PHOTO[..., 0]


def rotated_by_exif(path):
    exif = Image.Exif()
    exif[0x0112] = 6
    return save(path, np.rot90(PHOTO).copy(), exif=exif)


def converted(path, mode):
    Image.fromarray(PHOTO).convert(mode).save(path)
    return path


@pytest.mark.parametrize(
    "write",
    [
        lambda folder: save(folder / "a.webp", PHOTO, lossless=True),
        lambda folder: save(folder / "a.BMP", PHOTO),
        lambda folder: save(folder / "Straße 牛.tiff", PHOTO),
        lambda folder: save(folder / "wrong.jpg", PHOTO, format="PNG"),
        lambda folder: converted(folder / "a.png", "RGBA"),
        lambda folder: converted(folder / "a.tiff", "CMYK"),
        lambda folder: rotated_by_exif(folder / "a.png"),
        lambda folder: rotated_by_exif(folder / "a.tiff"),
        lambda folder: Image.open(io.BytesIO(rotated_by_exif(folder / "a.png").read_bytes())),
        lambda folder: PHOTO / 255,
        lambda folder: PHOTO.astype(np.float32),
        lambda folder: PHOTO.astype(np.uint16) * 257,
        lambda folder: torch.tensor(PHOTO).permute(2, 0, 1),
        lambda folder: (torch.tensor(PHOTO).permute(2, 0, 1) / 255).requires_grad_(),
    ],
)
def test_every_form_gives_the_same_pixels(write, tmp_path):
    np.testing.assert_array_equal(load_image(write(tmp_path)), PHOTO)


@pytest.mark.parametrize(
    "write",
    [
        lambda folder: GREY,
        lambda folder: save(folder / "a.png", GREY),
        lambda folder: save(folder / "a.png", GREY.astype(np.uint16) * 257),
        lambda folder: save(folder / "a.tiff", GREY.astype(np.int32) * 257),
        lambda folder: save(folder / "a.tiff", GREY / np.float32(255)),
        lambda folder: Image.fromarray(GREY).convert("P"),
        lambda folder: Image.fromarray(GREY).convert("LA"),
    ],
)
def test_grey_in_any_depth(write, tmp_path):
    np.testing.assert_array_equal(load_image(write(tmp_path)), np.dstack([GREY] * 3))


def test_avif_and_heic(tmp_path, monkeypatch):
    import pillow_heif

    pillow_heif.from_pillow(Image.fromarray(PHOTO)).save(tmp_path / "a.heic", quality=95)
    has_avif = ".avif" in Image.registered_extensions()  # Since Pillow 11.3.
    for path in [tmp_path / "a.heic", *([save(tmp_path / "a.avif", PHOTO, quality=95)] if has_avif else [])]:
        assert np.abs(load_image(path).astype(int) - PHOTO).mean() < 12
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    with pytest.raises(RbaError, match="'heic' extra"):
        load_image(tmp_path / "a.heic")
    monkeypatch.delitem(Image.OPEN, "AVIF", raising=False)
    (tmp_path / "b.avif").write_bytes(b"\0\0\0\x18ftypavif")
    with pytest.raises(RbaError, match=r"needs Pillow 11\.3"):
        load_image(tmp_path / "b.avif")


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.zeros((3, 9, 3), np.uint8), "HWC or CHW"),
        (np.zeros((2, 3, 9, 9)), "as a list"),
        ((PHOTO / 255 - 0.45) / 0.22, "already normalised"),
        (np.full((9, 9, 3), np.nan), "NaN"),
        (np.zeros((0, 9, 3)), "empty"),
        (7, "not a int"),
    ],
)
def test_unclear_arrays_get_a_message(values, message):
    with pytest.raises(RbaError, match=message):
        load_image(values)


@pytest.mark.parametrize("side", [12_000, 60_000])
def test_a_huge_image_is_refused_by_its_header(side, tmp_path):
    content = bytearray(save(tmp_path / "a.png", PHOTO).read_bytes())
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    (tmp_path / "a.png").write_bytes(content)
    with pytest.raises(RbaError, match="128 megapixels"):
        load_image(tmp_path / "a.png")


def test_urls_and_their_limits(tmp_path, monkeypatch):
    with FileServer({"/a ö.png": save(tmp_path / "a.png", PHOTO).read_bytes()}) as server:
        np.testing.assert_array_equal(load_image(f"{server.url}/a ö.png"), PHOTO)
        with pytest.raises(RbaError, match="404"):
            load_image(f"{server.url}/b.png")
        monkeypatch.setattr("rba.media.download.MAX_IMAGE_BYTES", 100)
        with pytest.raises(RbaError, match="larger than"):
            load_image(f"{server.url}/a ö.png")
    monkeypatch.setattr("rba.media.download.TIMEOUT_SECONDS", 0.1)
    silent = FileServer()
    with pytest.raises(RbaError, match="timed out"):
        load_image(f"{silent.url}/a.png")
    silent.server_close()


def test_a_url_needs_no_hub_and_gets_no_token(tmp_path, monkeypatch):
    class Watching(FileServer):
        def answer(self, request, path):
            assert "Authorization" not in request.headers
            return (
                super().answer(request, path) if path == "/a.png" else request.reply(b"", 302, {"Location": "/a.png"})
            )

    monkeypatch.setenv("HF_TOKEN", "hf_secret")
    with Watching({"/a.png": save(tmp_path / "a.png", PHOTO).read_bytes()}) as server:
        for offline in (False, True):
            monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", offline)
            np.testing.assert_array_equal(load_image(f"{server.url}/moved"), PHOTO)


def test_stray_files_are_passed_over(tmp_path):
    for name in (".DS_Store", "._a.jpg", "Thumbs.db", "__MACOSX/a.jpg", "inner/a.JPG"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "inner/circle").symlink_to(tmp_path)
    assert find_files(tmp_path) == [tmp_path / "inner/a.JPG"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_text_as_editors_save_it(encoding, tmp_path):
    (tmp_path / "a").write_bytes(codecs.encode("road\r\nStraße\r\n", encoding))
    assert read_text(tmp_path / "a") == "road\nStraße\n"


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "a").write_bytes("road\nStraße\n".encode("cp1252"))
    with pytest.raises(RbaError, match=r"Line 2 .* UTF-8"):
        read_text(tmp_path / "a")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_path(tmp_path / "a") as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("at_once", [1, 7 * PHOTO.shape[1]])
def test_converting_in_bands_loses_no_row(at_once, monkeypatch):
    monkeypatch.setattr("rba.media.images.PIXELS_AT_ONCE", at_once)
    np.testing.assert_array_equal(load_image(Image.fromarray(PHOTO).convert("RGBA")), PHOTO)


@pytest.mark.parametrize(
    ("name", "mode", "orientation"),
    [("a.png", "RGB", 1), ("a.png", "RGB", 3), ("a.png", "P", 1), ("a.png", "RGBA", 1), ("a.jpg", "RGB", 1)],
)
def test_a_window_of_a_file_is_that_of_its_image(name, mode, orientation, tmp_path):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(photo()).convert(mode).save(tmp_path / name, exif=exif)
    for window in (np.s_[3:30, 10:90], np.s_[0:64, 0:96], np.s_[0:1, 95:96]):
        expected = resize(load_image(tmp_path / name)[window], (40, 50))
        np.testing.assert_array_equal(load_window(tmp_path / name, *window, (40, 50)), expected)
