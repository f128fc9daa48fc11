"""Tar archives, in which StreetHazards and Supervisely's exports come."""

import gzip
import shutil
import tarfile
import zlib
from pathlib import Path

from rba.errors import RbaError, first_line
from rba.media.archives import refuse_web_page


def is_tar(path: Path) -> bool:
    return path.name.lower().endswith((".tar", ".tar.gz", ".tgz"))


def tar_signature(archive: Path) -> tuple[str, int, int]:
    """A tar has no index with checksums, and reading gigabytes at every start would take too long."""
    status = archive.stat()
    return str(archive.resolve()), status.st_size, status.st_mtime_ns


def extract_tar(archive: Path, folder: Path) -> None:
    """Unpack into `folder`. A link becomes a copy of the member that it points to."""
    refuse_web_page(archive)
    try:
        with tarfile.open(archive) as opened:
            for member in opened:
                if not (target := folder / member.name).resolve().is_relative_to(folder.resolve()):
                    raise RbaError(f"{archive} would write outside its folder ({member.name!r}). Do not use it.")
                if (content := opened.extractfile(member)) is not None:
                    target.parent.mkdir(parents=True, exist_ok=True)
                    with target.open("wb") as stream:
                        shutil.copyfileobj(content, stream)
    except KeyError as error:
        raise RbaError(f"{archive} links to a file that it lacks. Unpack it, and pass the folder.") from error
    except (tarfile.TarError, zlib.error, gzip.BadGzipFile, EOFError) as error:
        raise RbaError(f"{archive} is truncated or damaged ({first_line(error)}). Download it again.") from error
