"""Noticing a model that rejects most of what it sees, whatever the cause."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from rba.inference.maps import VotesFor
from rba.inference.views import Pixels, View
from rba.scoring import Votes

FIRST_FRAMES = 3
MOST, NEARLY_ALL = 0.5, 0.8
# One sure query gives a pixel a vote of 1.
LEAST_VOTE = 0.5
PROBES_A_SIDE = 32

logger = logging.getLogger(__name__)


def rejected_share(votes: Votes) -> Tensor:
    """Of an image's pixels, without its padding. A vote that is not a number accepts nothing."""
    sides = zip(votes.resampler.source, votes.resampler.size, votes.resampler.padded, strict=True)
    shown = [max(1, round(cells * size / padded)) for cells, size, padded in sides]
    rows, columns = (slice(0, cells, max(1, cells // PROBES_A_SIDE)) for cells in shown)
    total = (votes.class_probs[0].sum(-1)[:, None, None] * votes.mask_logits[0, :, rows, columns].sigmoid()).sum(0)
    return 1 - (total >= LEAST_VOTE).float().mean()


class RejectionCheck:
    """Warns once if most of each of the first frames is rejected. One photo may well be filled by an anomaly."""

    def __init__(self) -> None:
        self.is_open = True
        self.shares: list[float] = []

    def watching(self, votes_for: VotesFor) -> VotesFor:
        def watched(shown: Sequence[tuple[Pixels, View]]) -> Iterator[Votes]:
            frames, shares = len({id(image) for image, _ in shown}), []
            for votes in votes_for(shown):  # View by view, and within each frame by frame.
                shares.append(rejected_share(votes))
                if len(shares) == len(shown):
                    for share in torch.stack(shares).view(-1, frames).mean(0).tolist():
                        self.add(share)
                yield votes

        return watched if self.is_open else votes_for

    def add(self, share: float) -> None:
        self.is_open &= share > MOST
        self.shares.append(share)
        if self.is_open and (len(self.shares) == FIRST_FRAMES or min(self.shares) > NEARLY_ALL):
            self.is_open = False
            logger.warning(
                "The model rejects %.0f%% of the pixels of its first frames, so its maps may mean little. Likely "
                "causes: it was trained with another normalisation (--normalisation), it is an instance checkpoint "
                "without classes such as road and sky, or it was trained on another kind of scene.",
                100 * np.mean(self.shares),
            )
