"""Which of a model's classes another dataset's class falls under."""

import re
from collections.abc import Sequence

SYNONYMS = (
    ("person", "pedestrian", "people", "human"),
    ("rider", "bicyclist", "cyclist"),
    ("sidewalk", "pavement"),
    ("vegetation", "tree"),
    ("traffic sign", "sign", "signsymbol", "sign symbol", "traffic sign front", "signboard"),
    ("motorcycle", "motorbike", "minibike"),
    ("bicycle", "bike"),
    ("train", "on rails"),
    ("airplane", "aeroplane", "plane"),
    ("couch", "sofa"),
    ("tv", "television", "tvmonitor"),
)
# Where a class goes in a model that lacks it, as CamVid's "car" also covers buses.
BROADER = {
    "truck": "car", "bus": "car", "train": "car", "car": "vehicle",
    "bicycle": "rider", "motorcycle": "rider", "motorcyclist": "rider", "other rider": "rider",
    "traffic light": "traffic sign", "stop sign": "traffic sign",
    "lane marking general": "road", "lane marking crosswalk": "road", "crosswalk plain": "road",
    "bike lane": "road", "service lane": "road", "manhole": "road",
    "curb": "sidewalk", "curb cut": "sidewalk", "pedestrian area": "sidewalk",
    "utility pole": "pole", "potted plant": "plant", "dining table": "table",
} | dict.fromkeys(
    ("bird", "cat", "dog", "horse", "sheep", "cow", "elephant", "bear", "zebra", "giraffe"), "animal"
)  # fmt: skip


def _plain(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


def _concept(name: str) -> str:
    singular = name.removesuffix("s")
    return next((group[0] for group in SYNONYMS if name in group or singular in group), name)


def are_placeholders(names: Sequence[str]) -> bool:
    """Whether these are `transformers`' default names, which say nothing."""
    return all(re.fullmatch(r"LABEL_\d+", name) for name in names)


def find_class(name: str, class_names: Sequence[str]) -> int | None:
    """The index of the class that covers `name`: the same name, a synonym or a broader class."""
    # ADE20K lists alternatives in one name: "car, automobile".
    known = [(index, _plain(part)) for index, names in enumerate(class_names) for part in [names, *names.split(",")]]
    wanted: str | None = _plain(name)
    while wanted:
        for same in (lambda text: text, _concept, lambda text: text.removesuffix("s")):
            for index, candidate in known:
                if same(candidate) == same(wanted):
                    return index
        wanted = BROADER.get(_concept(wanted))
    return None
