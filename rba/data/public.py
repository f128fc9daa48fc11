"""Public benchmarks by name: downloaded, checked and unpacked once."""

from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

from rba.data.archives import extract_zip
from rba.data.download import download, is_offline
from rba.errors import MissingFileError
from rba.files import PathLike, atomic_folder, cache_root


class Archive(NamedTuple):
    """`checksum` is `algorithm:digest`; `into` is the folder that it unpacks to within the set's."""

    url: str
    checksum: str
    into: str = ""


_LOST_AND_FOUND = "http://wwwlehre.dhbw-stuttgart.de/~sgehrig/lostAndFoundDataset"
_LOST_AND_FOUND_IMAGES = Archive(f"{_LOST_AND_FOUND}/leftImg8bit.zip", "md5:08eaa79ce05126f6bd22a3ca563746d0")
PUBLIC_SETS = {
    "road-anomaly": [
        Archive(
            "https://datasets-cvlab.epfl.ch/2019-road-anomaly/RoadAnomaly_jpg.zip",
            "md5:87a0908e5c72827824693913cf2e4fb0",
        )
    ],
    "smiyc-anomaly": [
        Archive(
            "https://zenodo.org/record/5270237/files/dataset_AnomalyTrack.zip",
            "md5:231bf79ed58924bcd33d9cbe22e61076",
        )
    ],
    "smiyc-obstacle": [
        Archive(
            "https://zenodo.org/record/5281633/files/dataset_ObstacleTrack.zip",
            "md5:895fb36d18765482cc291f69e63d6da6",
        )
    ],
    "fishyscapes-lost-and-found": [
        Archive(
            "http://robotics.ethz.ch/~asl-datasets/Fishyscapes/fishyscapes_lostandfound.zip",
            "md5:0d3bf7c0ec38bd50b84f3d8aaa4b2e26",
            "labels",
        ),
        _LOST_AND_FOUND_IMAGES,
    ],
    "lost-and-found": [
        Archive(
            f"{_LOST_AND_FOUND}/gtCoarse.zip",
            "sha256:53b6d3ab000f08b1fb59d70c1398eecc4d82a7baf4e9cf74fbf60d1858abe9ac",
        ),
        _LOST_AND_FOUND_IMAGES,
    ],
}


def fetch_public(name: str, cache_dir: PathLike | None = None) -> Path:
    """The set's folder. It appears whole or not at all."""
    folder = Path(cache_dir or cache_root()) / "datasets" / name
    if folder.is_dir():
        return folder
    if is_offline():
        raise MissingFileError(f"{name} is not cached, and offline mode is on. Pass a folder that holds it.")
    folder.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(folder.with_suffix(".lock")):
        if folder.is_dir():  # Another process did the work while this one waited.
            return folder
        files = {folder.with_name(f"{name}.{index}.zip"): each for index, each in enumerate(PUBLIC_SETS[name])}
        for file, archive in files.items():
            if not file.is_file():
                download(archive.url, file, archive.checksum)
        with atomic_folder(folder) as scratch:
            for file, archive in files.items():
                extract_zip(file, scratch / archive.into)
        for file in files:
            file.unlink()
    return folder
