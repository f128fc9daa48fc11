"""Which of a model's classes another dataset's class falls under."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import product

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
    "bird": "animal", "ground animal": "animal",
} | dict.fromkeys(
    ("cat", "dog", "horse", "sheep", "cow", "elephant", "bear", "zebra", "giraffe"), "ground animal"
)  # fmt: skip
_CONCEPTS = {name.replace(" ", ""): group[0] for group in SYNONYMS for name in group}
_BROADER = {name.replace(" ", ""): broader for name, broader in BROADER.items()}
BACKGROUND_NAMES = ("background", "bg", "unannotated")
IGNORED_NAMES = ("void", "ignore", "ignored", "unlabeled", "unlabelled", "no label", "dont care", "don t care")


def plain(name: str) -> str:
    """A name without its case and punctuation."""
    return " ".join(re.findall(r"[^\W_]+", unicodedata.normalize("NFKC", name).casefold())) or name.strip()


def is_background(name: str) -> bool:
    return plain(name) in BACKGROUND_NAMES


def is_ignored(name: str) -> bool:
    return not name or plain(name) in IGNORED_NAMES


def _concept(name: str) -> str:
    joined = name.replace(" ", "")
    return _CONCEPTS.get(joined) or _CONCEPTS.get(joined.removesuffix("s"), name)


def are_placeholders(names: Sequence[str]) -> bool:
    """Whether these are `transformers`' default names, which say nothing."""
    return all(re.fullmatch(r"LABEL_\d+", name) for name in names)


def _spellings(name: str) -> list[str]:
    """ADE20K lists alternatives in one name: "car, automobile"."""
    return [plain(part) for part in [name, *re.split("[,;]", name)] if part.strip()]


def find_class(name: str, class_names: Sequence[str]) -> int | None:
    """The index of the class that covers `name`: the same name, a synonym or a broader class."""
    if name in class_names:
        return class_names.index(name)
    known = [(index, spelling) for index, names in enumerate(class_names) for spelling in _spellings(names)]
    wanted = _spellings(name)
    while wanted:
        for same in (str, _concept, lambda text: text.replace(" ", "").removesuffix("s")):
            for spelling, (index, candidate) in product(wanted, known):
                if same(candidate) == same(spelling):
                    return index
        wanted = [_BROADER[key] for each in wanted if (key := _concept(each).replace(" ", "")) in _BROADER]
    return None
