"""Fitting the scorers that need statistics of the training data."""

import logging
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from rba.data.frames import DataSource, FrameSet
from rba.data.known import for_classes, open_known
from rba.errors import RbaError
from rba.evaluation.run import progress
from rba.inference.runtime.processes import Processes
from rba.inference.segmenter import AnomalySegmenter
from rba.inference.views import View, plan_views
from rba.media.images import resize
from rba.scoring import ScorerLike, Votes, as_scorer, scorer_name
from rba.scoring.fitted import FittedScorer, fit_together
from rba.utils.label_values import VOID

logger = logging.getLogger(__name__)


def labelled_views(
    segmenter: AnomalySegmenter, frames: FrameSet, title: str
) -> Iterator[tuple[np.ndarray, View, np.ndarray]]:
    """Each view of each frame, with its class labels at the size of the model's input, padding void."""
    for _, image, labels in progress(
        for_classes(frames, segmenter.class_names, values=segmenter.bundle.mask_values), Processes(), title
    ):
        for view in plan_views((labels.shape[0], labels.shape[1]), segmenter.bundle.preprocessing):
            padded = np.full(view.padded, VOID, np.uint8)
            padded[: view.content[0], : view.content[1]] = resize(
                labels[view.rows, view.columns], view.content, nearest=True
            )
            yield image, view, padded


def on_grid(labels: np.ndarray, votes: Votes) -> Tensor:
    """1×h×w labels for votes on the model's own grid."""
    return torch.tensor(resize(labels, votes.size, nearest=True))[None]


def fit_scorers(
    segmenter: AnomalySegmenter,
    data: DataSource,
    scorers: Sequence[ScorerLike] = ("standardized_max_logit", "mahalanobis"),
    *,
    split: str | None = None,
    frames: int = 200,
) -> None:
    """Fit scorers on a model's training data. The segmenter keeps the statistics, and saves them.

    Args:
        segmenter: The model.
        data: A folder of known classes in any training layout, or a `datasets.Dataset`.
        scorers: Names or objects. Those that need no statistics are passed over.
        split: The default is `train`.
        frames: Use at most this many frames, evenly spread.
    """
    fitted = needing_statistics(scorers)
    fit_on(segmenter, open_known(data, split, most=frames), fitted)


def needing_statistics(scorers: Sequence[ScorerLike]) -> list[FittedScorer]:
    fitted = [scorer for scorer in map(as_scorer, scorers) if isinstance(scorer, FittedScorer)]
    if not fitted:
        raise RbaError("None of these scorers needs fitting. Add standardized_max_logit or mahalanobis.")
    return fitted


def fit_on(segmenter: AnomalySegmenter, frames: FrameSet, scorers: list[FittedScorer], lenient: bool = False) -> None:
    """With `lenient`, a scorer that cannot run on this model stays unfitted."""

    def labelled_votes() -> Iterator[tuple[Votes, Tensor]]:
        for image, view, labels in labelled_views(segmenter, frames, "Fitting"):
            votes = Votes.from_outputs(segmenter.forward(image, view))
            yield votes, on_grid(labels, votes)

    batches = labelled_votes()
    if lenient:
        first = next(batches)
        scorers, batches = [each for each in scorers if _can_fit(each, *first)], chain([first], batches)
    fit_together(scorers, batches)
    segmenter.bundle.scorer_states |= {scorer_name(scorer): scorer.state_dict() for scorer in scorers}
    segmenter.scorer = segmenter.resolve_scorer(segmenter.scorer)


def _can_fit(scorer: FittedScorer, votes: Votes, labels: Tensor) -> bool:
    try:
        scorer.sums(votes, labels)
    except RbaError as error:
        logger.warning("%s cannot be fitted: %s", scorer_name(scorer), error)
        return False
    return True
