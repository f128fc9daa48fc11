"""What a user can say where labels could be read in two ways."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, fields

from rba.errors import RbaError

PALETTE_CHOICES = ("auto", "index", "colour")
ORIENTATION_CHOICES = ("auto", "upright", "stored")
HELP = {
    "layout": "The layout to read, where a folder fits several.",
    "classes": "A class list, or cityscapes, cityscapes-train-ids, camvid, voc, street-hazards, muad, model or "
    "model-from-1.",
    "background": "The class of unannotated pixels.  [default: void]",
    "palette": "Read palette masks by index or by colour.",
    "label_orientation": "Labels of EXIF-rotated photos were drawn on them upright, or as stored.",
}
# What does the work of a flag where the flag does not reach.
WITHOUT_FLAGS = {
    "--split": "give the folder of the split itself",
    "--layout": "remove all forms of labels but one",
    "--classes": "keep one class list with the data, with lines such as '7 road'",
    "--anomaly-values": "name the values in classes.txt, with lines such as '0 inlier', '1 anomaly' and '9 void'",
    "--closed-set": "name the classes in classes.txt as the model does, and no others",
    "--palette": "save the masks without a palette",
    "--label-orientation": "give each mask the EXIF rotation of its photo",
}


@dataclass(frozen=True)
class LabelOptions:
    """Each field is the flag of the same name."""

    layout: str | None = None
    classes: str | None = None
    background: str | None = None
    palette: str = "auto"
    label_orientation: str = "auto"

    def __post_init__(self) -> None:
        for name, choices in (("palette", PALETTE_CHOICES), ("label_orientation", ORIENTATION_CHOICES)):
            if getattr(self, name) not in choices:
                raise RbaError(f"Unknown {name} {getattr(self, name)!r}. Choose one of: {', '.join(choices)}.")

    @classmethod
    def among(cls, values: Mapping[str, object]) -> "LabelOptions":
        """From all the flags of a command."""
        return cls(**{each.name: str(values[each.name]) for each in fields(cls) if values.get(each.name) is not None})


AUTOMATIC = LabelOptions()


@contextmanager
def second_dataset(flag: str, *unreached: str) -> Iterator[None]:
    """For the data of `flag`, which the `unreached` flags (by default all) do not describe: errors get another cure."""
    try:
        yield
    except RbaError as error:
        named = [each for each in unreached or WITHOUT_FLAGS if re.search(rf"{each}\b", str(error))]
        if not named:
            raise
        cure = WITHOUT_FLAGS[named[0]]
        raise type(error)(f"{error} But {named[0]} does not apply to the data of {flag}: there, {cure}.") from error
