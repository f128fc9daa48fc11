"""Outlier objectives. Each is added to the usual segmentation losses."""

from rba.training.objectives import bce, dense_hybrid, kl, l1, likelihood, mse, pebal  # noqa: F401
from rba.training.objectives.base import OBJECTIVES, Objective, as_objective, register_objective
from rba.training.objectives.rba import rba_loss

__all__ = ["OBJECTIVES", "Objective", "as_objective", "rba_loss", "register_objective"]
