from torch import Tensor

from rba.training.objectives.base import ScoreTarget, register_objective


@register_objective("l1")
class L1Objective(ScoreTarget):
    """½ · the mean over outliers of |RbA − α|."""

    def penalty(self, shortfall: Tensor) -> Tensor:
        return shortfall.abs()
