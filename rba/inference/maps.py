"""From the votes of one or more views to maps of the whole image."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from rba.errors import RbaError
from rba.inference.views import View
from rba.scoring import Scorer, Votes, scorer_name
from rba.scoring.votes import output_field


@dataclass(frozen=True)
class Maps:
    """H×W tensors on the CPU: a map for each scorer, the best class, and that class's logit if asked for.

    `features` are the backbone's, C×h×w on its own grid and device, if it sees the image whole and returns them.
    """

    scores: list[Tensor]
    labels: Tensor
    confidence: Tensor | None = None
    features: Tensor | None = None


def _score(scorer: Scorer, votes: Votes) -> Tensor:
    scores = scorer.score(votes)
    if not isinstance(scores, Tensor) or scores.shape != (1, *votes.size):
        raise RbaError(f"The scorer {scorer_name(scorer)} must return a tensor B×H×W, like votes.logits[:, 0].")
    return scores[0]


def read_features(votes: Votes, view: View) -> Tensor | None:
    """Without the padding."""
    features = output_field(votes.outputs, "encoder_last_hidden_state")
    if features is None or features.ndim != 4:
        return None
    sides = zip(features.shape[2:], view.content, view.padded, strict=True)
    rows, columns = (max(1, round(cells * content / padded)) for cells, content, padded in sides)
    return features[0, :, :rows, :columns]


def read_votes(votes: Votes, scorers: Sequence[Scorer], with_confidence: bool = False) -> Maps:
    """All pointwise scorers and the class map share each strip's logits."""
    scores = [torch.empty(votes.size) if each.pointwise else _score(each, votes).float().cpu() for each in scorers]
    labels = torch.empty(votes.size, dtype=torch.int32)
    confidence = torch.empty(votes.size) if with_confidence else None
    for strip in votes.strips():
        for scorer, target in zip(scorers, scores, strict=True):
            if scorer.pointwise:
                target[strip.rows] = _score(scorer, strip)
        best, labels[strip.rows] = strip.logits[0].max(0)
        if confidence is not None:
            confidence[strip.rows] = best
    return Maps(scores, labels, confidence)


def blend_views(size: tuple[int, int], seen: Iterable[tuple[View, Votes]], scorers: Sequence[Scorer]) -> Maps:
    """Scores are averaged; a pixel's class comes from the view that is surest of it."""
    totals = [torch.zeros(size) for _ in scorers]
    labels, surest, coverage = torch.zeros(size, dtype=torch.int32), torch.zeros(size), torch.zeros(size)
    for view, votes in seen:
        maps = read_votes(votes, scorers, with_confidence=True)
        assert maps.confidence is not None
        *scores, classes, confidence = (
            part.flip(1) if view.flipped else part for part in (*maps.scores, maps.labels, maps.confidence)
        )
        window, weights = (view.rows, view.columns), view.weights()
        for total, part in zip(totals, scores, strict=True):
            total[window].addcmul_(part, weights)
        coverage[window] += weights
        surer = confidence.mul_(weights) > surest[window]
        torch.where(surer, classes, labels[window], out=labels[window])
        torch.where(surer, confidence, surest[window], out=surest[window])
    return Maps([total.div_(coverage) for total in totals], labels)
