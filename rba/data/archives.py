"""Zip archives from elsewhere."""

import zipfile
import zlib
from pathlib import Path

from rba.errors import RbaError, first_line


def refuse_web_page(path: Path) -> None:
    with path.open("rb") as stream:
        start = stream.read(256).lstrip(b"\xef\xbb\xbf \t\r\n").lower()
    if start.startswith((b"<!doctype", b"<html", b"<?xml", b"<head")):
        raise RbaError(f"{path} is an HTML page, not the file itself. Download it again from a direct link.")


def extract_zip(archive: Path, folder: Path) -> None:
    """Unpack into `folder`, refusing an archive that names any place outside it."""
    refuse_web_page(archive)
    try:
        with zipfile.ZipFile(archive) as opened:
            for member in opened.namelist():
                if not (folder / member.replace("\\", "/")).resolve().is_relative_to(folder.resolve()):
                    raise RbaError(f"{archive} would write outside its folder ({member!r}). Do not use it.")
            opened.extractall(folder)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise RbaError(f"{archive} is truncated or damaged ({first_line(error)}). Download it again.") from error
