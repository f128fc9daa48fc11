"""From the votes of one or more views to maps of the whole image."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import torch
from torch import Tensor

from rba.errors import RbaError
from rba.inference.second_look import SecondLook
from rba.inference.views import Pixels, View
from rba.scoring import Scorer, Votes, scorer_name
from rba.scoring.inputs import output_field

# Runs the model on views of images, when the next votes are asked for.
VotesFor = Callable[[Sequence[tuple[Pixels, View]]], Iterator[Votes]]


@dataclass(frozen=True)
class Maps:
    """H×W tensors: a map for each scorer, the best class, and that class's logit if asked for.

    `features` are the backbone's, C×h×w on its own grid and device, if it sees the image whole and returns them.
    """

    scores: list[Tensor]
    labels: Tensor
    confidence: Tensor | None = None
    features: Tensor | None = None

    def on_host(self) -> "Maps":
        """The first of these copies is where the host waits for a frame."""
        return replace(self, scores=[each.cpu() for each in self.scores], labels=self.labels.cpu())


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
    empty = partial(torch.empty, votes.size, device=votes.mask_logits.device)
    scores = [
        empty() if each.pointwise else _score(each, votes).to(votes.mask_logits.device, torch.float32)
        for each in scorers
    ]
    labels, confidence = empty(dtype=torch.int32), empty() if with_confidence else None
    for strip in votes.strips():
        for scorer, target in zip(scorers, scores, strict=True):
            if scorer.pointwise:
                target[strip.rows] = _score(scorer, strip)
        best, labels[strip.rows] = strip.logits[0].max(0)
        if confidence is not None:
            confidence[strip.rows] = best
    return Maps(scores, labels, confidence)


class Blend:
    """An image's views, as they come. Scores are averaged; a pixel's class is that of the view that is surest."""

    def __init__(self, image: Pixels, scorers: Sequence[Scorer]) -> None:
        zeros = partial(torch.zeros, image.shape[:2], device=image.device if isinstance(image, Tensor) else "cpu")
        self.scorers, self.totals = scorers, [zeros() for _ in scorers]
        self.labels, self.surest, self.coverage = zeros(dtype=torch.int32), zeros(), zeros()

    def add(self, view: View, votes: Votes) -> None:
        maps = read_votes(votes, self.scorers, with_confidence=True)
        assert maps.confidence is not None
        *scores, classes, confidence = (
            part.flip(1) if view.flipped else part for part in (*maps.scores, maps.labels, maps.confidence)
        )
        window, weights = (view.rows, view.columns), view.weights(confidence.device)
        for total, part in zip(self.totals, scores, strict=True):
            total[window].addcmul_(part, weights)
        self.coverage[window] += weights
        labels, surest = self.labels[window], self.surest[window]
        surer = confidence.mul_(weights) > surest
        torch.where(surer, classes, labels, out=labels)
        torch.where(surer, confidence, surest, out=surest)

    def finish(self) -> Maps:
        return Maps([total.div_(self.coverage) for total in self.totals], self.labels)


def first_looks(
    images: Sequence[Pixels], views: Sequence[View], scorers: Sequence[Scorer], votes_for: VotesFor
) -> list[Maps]:
    """For images of one size."""
    seen = votes_for([(image, view) for view in views for image in images])
    if len(views) == 1:
        return [replace(read_votes(votes, scorers), features=read_features(votes, views[0])) for votes in seen]
    blends = [Blend(image, scorers) for image in images]
    for view, blend in product(views, blends):
        blend.add(view, next(seen))
    return [blend.finish() for blend in blends]


def add_second_looks(
    images: Sequence[Pixels],
    found: Sequence[Maps],
    look: SecondLook,
    scorers: Sequence[Scorer],
    votes_for: VotesFor,
) -> None:
    """Changes the scores in `found`."""
    bands = [look.band(maps.labels) for maps in found]
    strips = [
        image[band] if isinstance(image, Tensor) else image[band.numpy()]
        for image, band in zip(images, bands, strict=True)
    ]
    seen = votes_for(list(product(strips, look.tiles)))
    for maps, band in zip(found, bands, strict=True):
        closer = [read_votes(next(seen), scorers).scores for _ in look.tiles]
        for scores, tiles in zip(maps.scores, zip(*closer, strict=True), strict=True):
            scores[band] = look.merge(scores, tiles, maps.labels, band)
