from collections.abc import Callable
from typing import ClassVar, TypeVar

from torch import Tensor, nn

from rba.errors import RbaError
from rba.scoring import RbAScorer, Scorer, Votes
from rba.training.losses.targets import Targets
from rba.utils.registry import Registry


class Objective(nn.Module):
    """A loss that teaches a model to reject outliers. Subclasses implement `forward`.

    An objective's own parameters train with the model.

    Attributes:
        auxiliary: Whether the loss also applies to the earlier decoder layers' predictions.
    """

    auxiliary: ClassVar[bool] = True

    def prepare(self, votes: Votes) -> None:
        """Called once before training with the votes on a sample, to build layers of the right size."""

    def forward(self, votes: Votes, targets: Targets) -> Tensor:
        """The loss, averaged with `targets.mean_over_*`. `votes` is on the model's own grid."""
        raise NotImplementedError(f"{type(self).__name__} must implement forward(votes, targets).")

    def scorer(self) -> Scorer | None:
        """The scorer that the trained model should use, if not its present one."""
        return None


class ScoreTarget(Objective):
    """The base of objectives that pull the outliers' RbA towards α."""

    def __init__(self, alpha: float = 5.0) -> None:
        super().__init__()
        self.alpha = alpha

    def penalty(self, shortfall: Tensor) -> Tensor:
        """The cost of α − RbA at each pixel."""
        raise NotImplementedError

    def forward(self, votes: Votes, targets: Targets) -> Tensor:
        # Most samples have no outlier, and upsampling their scores would be wasted.
        rows, pasted = targets.with_outliers
        shortfall = self.alpha - pasted.upsample(RbAScorer().score(votes)[rows])
        return pasted.mean_over_outliers(self.penalty(shortfall)) / 2


OBJECTIVES: Registry[type[Objective]] = Registry("objective", "rba.objectives")
Registered = TypeVar("Registered")


def register_objective(name: str) -> Callable[[Registered], Registered]:
    """A decorator that makes an `Objective` subclass available by name."""
    return OBJECTIVES.register(name)


def as_objective(objective: str | Objective | type[Objective], alpha: float = 5.0) -> Objective:
    found = OBJECTIVES[objective] if isinstance(objective, str) else objective
    if isinstance(found, type):
        found = found(alpha) if issubclass(found, ScoreTarget) else found()
    if not isinstance(found, Objective):
        raise RbaError(f"An objective is a name or an rba.Objective, not a {type(found).__name__}.")
    return found
