"""Zip archives from elsewhere."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rba.errors import RbaError, first_line


def refuse_web_page(path: Path) -> None:
    with path.open("rb") as stream:
        start = stream.read(256).lstrip(b"\xef\xbb\xbf \t\r\n").lower()
    if start.startswith((b"<!doctype", b"<html", b"<?xml", b"<head")):
        raise RbaError(f"{path} is an HTML page, not the file itself. Download it again from a direct link.")


@contextmanager
def _opened(archive: Path) -> Iterator[zipfile.ZipFile]:
    refuse_web_page(archive)
    try:
        with zipfile.ZipFile(archive) as opened:
            yield opened
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise RbaError(f"{archive} is truncated or damaged ({first_line(error)}). Download it again.") from error
    except RuntimeError as error:  # A password, or a compression that Python lacks.
        raise RbaError(f"Cannot unpack {archive} ({first_line(error)}). Unpack it, and pass the folder.") from error


def zip_signature(archive: Path) -> list[tuple[str, int]]:
    """Changes when the content does, and needs only the archive's index."""
    with _opened(archive) as opened:
        return [(member.filename, member.CRC) for member in opened.infolist()]


def extract_zip(archive: Path, folder: Path, only: str | None = None) -> None:
    """Unpack all, or the file `only`, into `folder`, refusing an archive that names any place outside it."""
    with _opened(archive) as opened:
        for member in opened.infolist():
            member.filename = member.filename.replace("\\", "/")  # As PowerShell writes them.
            if not (folder / member.filename).resolve().is_relative_to(folder.resolve()):
                raise RbaError(f"{archive} would write outside its folder ({member.filename!r}). Do not use it.")
        opened.extractall(folder, [each for each in opened.infolist() if only in (None, each.filename)])
