from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from rba.data.frames import FrameSet
from rba.errors import MissingFileError, RbaError
from rba.registry import Registry

Layout = Callable[[Path, str | None], FrameSet | None]

CLASS_LAYOUTS: Registry[Layout] = Registry("layout")
ANOMALY_LAYOUTS: Registry[Layout] = Registry("layout")


def recognise(layouts: Registry[Layout], root: Path, split: str | None) -> FrameSet:
    """Read `root` by the first layout that fits it, or fits the one folder that it wraps."""
    if not root.is_dir():
        raise MissingFileError(f"There is no folder {root}. Give the dataset's top folder.")
    inner = [path for path in root.iterdir() if path.is_dir() and not path.name.startswith((".", "__"))]
    for folder in [root, *inner] if len(inner) == 1 else [root]:
        for layout in layouts.values():
            found = layout(folder, split)
            if found is not None:
                if not found.frames and not found.unlabelled:
                    raise RbaError(f"{folder} has the {found.layout} layout but no frames. Check the split.")
                return replace(found, root=str(root))
    which = f" for the split {split!r}" if split else ""
    raise RbaError(
        f"{root} has no layout that rba knows{which} ({', '.join(layouts)}). "
        "Put images in images/ and masks of the same names in masks/."
    )
