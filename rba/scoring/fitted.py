"""The base of scorers that need statistics of the training data."""

from collections.abc import Iterable

import torch
from torch import Tensor

from rba.errors import RbaError
from rba.scoring.base import Scorer, scorer_name
from rba.scoring.votes import Votes
from rba.utils.transfers import upload


class FittedScorer(Scorer):
    """A scorer with statistics that follow from sums over training frames."""

    def __init__(self) -> None:
        self._statistics: dict[str, Tensor] = {}

    def sums(self, votes: Votes, labels: Tensor) -> dict[str, Tensor]:
        """One batch's share of the sums. `labels` is B×h×w class ids; other values are void."""
        raise NotImplementedError

    def finish(self, sums: dict[str, Tensor]) -> dict[str, Tensor]:
        """The statistics for the total sums."""
        raise NotImplementedError

    @torch.no_grad()
    def fit(self, batches: Iterable[tuple[Votes, Tensor]]) -> None:
        """Learn the statistics from votes and class labels, both on the model's own grid."""
        fit_together([self], batches)

    def statistic(self, name: str, like: Tensor) -> Tensor:
        if not self._statistics:
            raise RbaError(
                f"The scorer {scorer_name(self)!r} has no statistics yet. "
                "Fit it on the model's training data: rba evaluate --fit-data DIR, or rba.fit_scorers."
            )
        return upload(self._statistics[name].to(like.dtype), like.device)

    def state_dict(self) -> dict[str, Tensor]:
        return dict(self._statistics)

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        self._statistics = {name: value.float().contiguous() for name, value in state.items()}


def fit_together(scorers: list[FittedScorer], batches: Iterable[tuple[Votes, Tensor]]) -> None:
    """Fit several scorers in one pass over the data."""
    totals: list[dict[str, Tensor]] = [{} for _ in scorers]
    for votes, labels in batches:
        for scorer, total in zip(scorers, totals, strict=True):
            for name, value in scorer.sums(votes, labels).items():
                total[name] = total.get(name, 0) + value
    for scorer, total in zip(scorers, totals, strict=True):
        if not total or total["count"].sum() < 2:
            raise RbaError("There are no labelled pixels to fit on. Pass frames with known classes.")
        scorer.load_state_dict(scorer.finish(total))
