"""Datasets that come in several archives, which may each be unpacked into a folder of their own."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from rba.media.discovery import children


def find_halves(root: Path, labels: Sequence[str], images: Sequence[str]) -> Iterator[tuple[Path, list[Path]]]:
    """Each folder of labels, with the folders that may hold its images. Both are given by relative paths.

    A folder below `root` that holds both is another dataset, and is passed over.
    """
    unpacked = {child: [child, *children(child)] for child in children(root)}

    def within(folders: Sequence[Path], paths: Sequence[str]) -> list[Path]:
        return [folder / path for path in paths for folder in folders if (folder / path).is_dir()]

    for archive, folders in {root: [root], **unpacked}.items():
        for found in within(folders, labels):
            others = [folder for other, inner in unpacked.items() if other != archive for folder in inner]
            candidates = within([root], images) + within(others, images)
            if archive == root:  # It may be the labels' own archive.
                beside = [each for folder in children(root.resolve().parent) for each in (folder, folder / root.name)]
                yield found, candidates or within(beside, images)
            elif candidates and not within(folders, images):
                yield found, candidates


def folder_of_split(candidates: Sequence[Path], split: str, names: Sequence[str] = ()) -> Path | None:
    """Cityscapes and Lost and Found name their folders alike, so one with the labels' subfolders comes first."""
    folders = [folder / split for folder in candidates if (folder / split).is_dir()]
    fitting = [folder for folder in folders if all((folder / name).is_dir() for name in names)]
    return next(iter(fitting or folders), None)
