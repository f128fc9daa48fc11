from torch import Tensor

from rba.training.objectives.base import ScoreTarget, register_objective


@register_objective("mse")
class MSEObjective(ScoreTarget):
    """½ · the mean over outliers of (RbA − α)². RbA is never positive, so for α ≥ 0 this is the hinge."""

    def penalty(self, shortfall: Tensor) -> Tensor:
        return shortfall.square()
