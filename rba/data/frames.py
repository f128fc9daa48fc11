"""A labelled set of frames, wherever it is stored."""

import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from rba.data.images import load_image
from rba.data.labels import read_mask, translate
from rba.errors import RbaError, import_extra
from rba.files import digest

IMAGE_COLUMNS = ("image", "pixel_values", "img")
MASK_COLUMNS = ("label", "labels", "mask", "annotation", "segmentation", "semantic_segmentation")


@dataclass(frozen=True)
class Frame:
    """An image and its mask, each a path or a function that fetches it. Test frames have no mask."""

    name: str
    image: Path | Callable[[], Any]
    mask: Path | Callable[[], Any] | None

    @property
    def origin(self) -> str:
        """What to call the frame in an error."""
        return str(self.mask) if isinstance(self.mask, Path) else self.name

    def read_image(self) -> np.ndarray:
        return load_image(self.image() if callable(self.image) else self.image)

    def stored_mask(self) -> np.ndarray:
        return read_mask(self.mask() if callable(self.mask) else self.mask, self.origin)


@dataclass(frozen=True)
class FrameSet:
    """Frames, and what the values in their masks mean.

    Attributes:
        layout: The name of the layout that was recognised.
        frames: The labelled frames, sorted by name.
        meanings: The label for each value that a mask may hold.
        reading: `meanings` in words.
        class_names: The known classes, where the layout defines them.
        unlabelled: Frames without a mask, such as a benchmark's test frames.
        track: The SMIYC track whose component sizes suit the set.
        input_size: (H, W) that the authors' protocol resizes frames to, if any.
    """

    layout: str
    frames: Sequence[Frame]
    meanings: Mapping[int, int] = field(default_factory=dict)
    reading: str = ""
    class_names: Sequence[str] = ()
    unlabelled: Sequence[Frame] = ()
    track: str = "anomaly"
    input_size: tuple[int, int] | None = None
    cure: str = "Check that the masks belong to this dataset."
    revision: str = ""
    root: str | None = None

    def __len__(self) -> int:
        return len(self.frames)

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The image, H×W×3, and its labels, H×W."""
        frame = self.frames[index]
        image, labels = frame.read_image(), self.labels(index)
        if image.shape[:2] != labels.shape:
            raise RbaError(
                f"The mask of {frame.origin} is {labels.shape[1]}×{labels.shape[0]}, but its image is "
                f"{image.shape[1]}×{image.shape[0]}. Resize one to match the other."
            )
        return image, labels

    def labels(self, index: int) -> np.ndarray:
        frame = self.frames[index]
        return translate(frame.stored_mask(), self.meanings, frame.origin, self.cure)

    def spread(self, count: int) -> "FrameSet":
        """At most `count` frames, evenly spaced."""
        chosen = np.linspace(0, len(self) - 1, min(count, len(self))).round().astype(int)
        return replace(self, frames=[self.frames[index] for index in chosen])

    def describe(self) -> str:
        reading = self.reading or "class ids"
        others = f" and {len(self.unlabelled)} without labels" if self.unlabelled else ""
        return f"{len(self)} labelled frames{others} in the {self.layout} layout; labels read as {reading}"

    def fingerprint(self) -> str:
        """Changes when a file or the reading of the labels does."""
        files = [file_signature(part) for frame in self.frames for part in (frame.image, frame.mask)]
        return digest(files, sorted(self.meanings.items()), self.revision)

    def to_dataset(self) -> Any:
        """A `datasets.Dataset` with the columns `name`, `image` and `label`, the labels as read here."""
        datasets = import_extra("datasets", "datasets", "Making a datasets.Dataset")
        picture = datasets.Image()
        indices = range(len(self))
        images = [str(f.image) if isinstance(f.image, Path) else f.read_image() for f in self.frames]
        columns = {
            "name": [frame.name for frame in self.frames],
            "image": [picture.encode_example(image) for image in images],
            "label": [picture.encode_example(self.labels(index)) for index in indices],
        }
        features = datasets.Features({"name": datasets.Value("string"), "image": picture, "label": picture})
        return datasets.Dataset.from_dict(columns, features=features)


def file_signature(source: object) -> int | None:
    """By content, so that a run resumes on a copy of its data."""
    return zlib.crc32(source.read_bytes()) if isinstance(source, Path) else None


def pair_by_name(images: Mapping[str, Path], masks: Mapping[str, Path], *, spare_images: bool = False) -> list[Frame]:
    """One frame for each name. Unless `spare_images`, every image needs a mask."""
    if lonely := sorted(masks.keys() - images.keys()):
        raise RbaError(f"The mask {masks[lonely[0]]} has no image of the same name. Add it or remove the mask.")
    if not spare_images and (lonely := sorted(images.keys() - masks.keys())):
        raise RbaError(f"The image {images[lonely[0]]} has no mask of the same name. Add it or remove the image.")
    return [Frame(name, images[name], masks[name]) for name in sorted(masks)]


@dataclass(frozen=True)
class _Cell:
    column: Any
    row: int

    def __call__(self) -> Any:
        value = self.column[self.row]
        return np.asarray(value) if isinstance(value, list) else value


def is_table(source: object) -> bool:
    return hasattr(source, "column_names")


def frames_from_table(table: Any) -> FrameSet:
    """The rows of a `datasets.Dataset`. What the mask values mean is left open."""
    if isinstance(table, Mapping):
        raise RbaError(f"This dataset has the splits {list(table)}. Pass one of them.")
    columns = []
    for candidates in (IMAGE_COLUMNS, MASK_COLUMNS):
        found = next((name for name in candidates if name in table.column_names), None)
        if found is None:
            raise RbaError(f"The dataset has the columns {table.column_names}. Rename one to {candidates[0]!r}.")
        columns.append(table[found])
    names = list(table["name"]) if "name" in table.column_names else range(len(table))
    frames = [Frame(str(name), _Cell(columns[0], row), _Cell(columns[1], row)) for row, name in enumerate(names)]
    return FrameSet("datasets.Dataset", frames, revision=table._fingerprint)
