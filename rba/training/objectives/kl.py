import math

from torch import Tensor

from rba.scoring import Votes
from rba.training.losses.targets import Targets
from rba.training.objectives.base import Objective, register_objective


@register_objective("kl")
class KLObjective(Objective):
    """½ · (KL(one-hot ‖ p) over inliers + KL(p ‖ uniform) over outliers), with p = softmax(L).

    The paper writes the first divergence the other way round, where it is infinite.
    """

    def forward(self, votes: Votes, targets: Targets) -> Tensor:
        log_probs = targets.upsample(votes.logits).log_softmax(1)
        from_uniform = (log_probs.exp() * log_probs).sum(1) + math.log(log_probs.shape[1])
        inliers = targets.mean_over_classes(-targets.of_own_class(log_probs))
        return (inliers + targets.mean_over_outliers(from_uniform)) / 2
