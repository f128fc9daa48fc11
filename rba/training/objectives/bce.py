from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from rba.scoring import RbAScorer, Votes
from rba.training.losses.targets import Targets
from rba.training.objectives.base import Objective, register_objective


@register_objective("bce")
class BCEObjective(Objective):
    """½ · the mean binary cross-entropy over labelled pixels, with RbA as the logit of "outlier"."""

    def forward(self, votes: Votes, targets: Targets) -> Tensor:
        scores = targets.upsample(RbAScorer().score(votes))
        losses = binary_cross_entropy_with_logits(scores, targets.outlier.to(scores), reduction="none")
        return targets.mean_over_labelled(losses) / 2
