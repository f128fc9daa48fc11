"""What a file's compression did to its pixels."""

import io
from typing import BinaryIO

from PIL import Image

LOSSY_FORMATS = ("JPEG", "MPO", "AVIF", "HEIF")
JPEG_START, JPEG_END = b"\xff\xd8", b"\xff\xd9"
# Nothing; mostly ones; and a mixture that also follows each of the eight restart markers.
FILLERS = (b"", b"\xfe\xa5" * 64, b"".join(bytes([*range(90, 250), 0xFF, 0xD0 + index % 8]) for index in range(9)))


def is_lossy(image: Image.Image, stream: BinaryIO | None = None) -> bool:
    """A WebP can be either, and only its bytes say which."""
    if image.format == "WEBP" and stream is not None:
        stream.seek(12)
        while len(chunk := stream.read(8)) == 8 and chunk[:4] != b"VP8 ":
            length = int.from_bytes(chunk[4:], "little")
            stream.seek(length + length % 2, io.SEEK_CUR)
        return chunk[:4] == b"VP8 "
    return image.format in LOSSY_FORMATS or "jpeg" in str(image.info.get("compression"))


def with_end_marker(content: bytes) -> Image.Image | None:
    """The picture in a JPEG that lacks nothing but its last marker; None for any other broken file.

    A decoder makes up what is missing before the marker. If nothing is, filler there changes no pixel.
    """
    if not content.startswith(JPEG_START):
        return None
    plain, *filled = (Image.open(io.BytesIO(content.removesuffix(b"\xff") + each + JPEG_END)) for each in FILLERS)
    return plain if all(plain.tobytes() == other.tobytes() for other in filled) else None
