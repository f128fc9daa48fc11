"""Losses that need to know only that a pixel is an inlier, and not its class."""

import math
from dataclasses import replace

from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, softplus

from rba.scoring import RbAScorer, Votes
from rba.training.losses.segmentation import WEIGHTS
from rba.training.losses.targets import Targets

SURE_VOTE = math.tanh(1)
# The common mask's logit is (z − shift) / scale, for the log-odds z of "ordinary". It is half on at odds of 20,
# and still rises at 10,000.
COMMON_SCALE, COMMON_SHIFT = 2.0, 3.0


def acceptance_loss(votes: Votes, targets: Targets) -> Tensor:
    """|log| of each inlier's RbA over that of one sure vote, whichever classes cast it.

    Too many votes cost as well. Otherwise unfamiliar things collect a weak vote from many classes,
    and rank as more ordinary than the road.
    """
    accepted = -RbAScorer().score(votes) / SURE_VOTE
    return targets.mean_over_inliers(targets.upsample((accepted + 1e-4).log().abs()))


def without_common_vote(votes: Votes) -> Votes:
    return replace(votes, class_probs=votes.class_probs[:, :-1], mask_logits=votes.mask_logits[:, :-1])


def common_vote_loss(class_logits: Tensor, mask_logits: Tensor, targets: Targets) -> Tensor:
    """The last query votes for all classes alike, and more strongly the surer a pixel is ordinary.

    A pixel that two classes share gets more than one vote, so a doubtful outlier would rank below the plain
    road, and FPR95 would jump to 100. The common vote outweighs that, and changes no pixel's best class.
    """
    evenness = -class_logits[:, -1].log_softmax(-1)[:, :-1].mean(-1) - math.log(class_logits.shape[-1] - 1)
    odds = COMMON_SCALE * mask_logits[:, -1] + COMMON_SHIFT
    cells = targets.cells(odds)
    costs = cells.weight * cells.outlier * softplus(odds) + (1 + cells.weight) * cells.inlier * softplus(-odds)
    return targets.mean_over_cells(costs) + evenness.sum() / targets.counts.samples


def keeping_loss(class_logits: Tensor, votes: Votes, start_logits: Tensor, start: Votes, targets: Targets) -> Tensor:
    """Each query keeps the class that it had at the start, and its mask on the inliers that were accepted then."""
    wanted = start_logits.log_softmax(-1)
    classes = (wanted.exp() * (wanted - class_logits.log_softmax(-1))).sum(-1).mean(-1).sum() / targets.counts.samples
    masks = start.mask_logits.sigmoid()
    voting = start.class_probs.sum(-1)[..., None, None]
    accepted = (voting * masks).sum(1).clamp(max=1)
    drift = (voting * binary_cross_entropy_with_logits(votes.mask_logits, masks, reduction="none")).sum(1)
    return WEIGHTS["class"] * classes + targets.mean_over_cells(targets.cells(drift).inlier * accepted.square() * drift)
