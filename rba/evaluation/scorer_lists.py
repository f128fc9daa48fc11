"""The scorers that `--scorer` lists, and those that `all` stands for on a given model."""

import logging
from collections.abc import Sequence

import numpy as np

from rba.errors import first_line
from rba.inference.segmenter import AnomalySegmenter
from rba.scoring import SCORERS, DenseHybridScorer, as_scorer
from rba.scoring.fitted import FittedScorer

logger = logging.getLogger(__name__)


def listed_scorers(given: Sequence[str]) -> tuple[list[str], bool]:
    """The names, each checked, and whether `all` is among them."""
    names = [name.strip() for name in ",".join(given).split(",") if name.strip()]
    for name in names:
        if name != "all":
            as_scorer(name)
    if "all" not in names:
        return names, False
    return ["rba", *(name for name in SCORERS.all_names() if name != "rba" and _works(name))], True


def runnable_scorers(names: Sequence[str], segmenter: AnomalySegmenter) -> list[str]:
    learners = {name for name in names if isinstance(as_scorer(name), FittedScorer | DenseHybridScorer)}
    if unready := sorted(learners - segmenter.bundle.scorer_states.keys()):
        logger.info("Left out, for lack of statistics (--fit-data) or of a trained head: %s.", ", ".join(unready))
    return [name for name in names if name not in unready and _works(name, segmenter)]


def _works(name: str, segmenter: AnomalySegmenter | None = None) -> bool:
    """Another package's scorer may need arguments, or outputs that this model lacks. That spoils no other."""
    if getattr(SCORERS[name], "__module__", "").startswith("rba."):
        return True
    try:
        as_scorer(name)
        if segmenter is not None:
            segmenter.maps(np.zeros((64, 64, 3), np.uint8), [segmenter.resolve_scorer(name)])
    except Exception as error:
        logger.warning("The scorer %s is left out: %s.", name, first_line(error))
        return False
    return True
