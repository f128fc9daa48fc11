import torch
from torch import Tensor

from rba.scoring import Votes
from rba.scoring.votes import MaskOutputs
from rba.training.losses.targets import Targets
from rba.training.objectives.base import ScoreTarget, register_objective
from rba.utils.label_values import ANOMALY, ORDINARY, OUTLIER


@register_objective("rba")
class RbAObjective(ScoreTarget):
    """The squared hinge: ½ · the mean over outliers of max(0, α − RbA)². Nayal et al., ICCV 2023."""

    def penalty(self, shortfall: Tensor) -> Tensor:
        return shortfall.relu().square()


def rba_loss(outputs: MaskOutputs, outlier_mask: Tensor, alpha: float = 5.0) -> Tensor:
    """The RbA loss, for a training loop of your own.

    Args:
        outputs: A mask classifier's output.
        outlier_mask: B×H×W over the whole input, padding included: 1 outlier, 0 inlier, 255 void.
        alpha: The margin.
    """
    labels = torch.where(outlier_mask == ANOMALY, OUTLIER, ORDINARY)
    return RbAObjective(alpha)(Votes.from_outputs(outputs), Targets.whole(labels))
