"""A model together with its losses: what accelerate wraps."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from rba.models.preprocessing import model_inputs
from rba.models.replay import replaying
from rba.scoring import RbAScorer, Votes
from rba.scoring.votes import output_field
from rba.training.objectives import Objective
from rba.training.scopes import frozen_stage
from rba.training.segmentation_loss import SegmentationLoss
from rba.training.targets import Targets

SURE_VOTE = math.tanh(1)


def acceptance_loss(votes: Votes, targets: Targets) -> Tensor:
    """|log| of each inlier's RbA over that of one sure vote, whichever classes cast it.

    Too many votes cost as well. Otherwise unfamiliar things collect a weak vote from many classes,
    and rank as more ordinary than the road.
    """
    accepted = -RbAScorer().score(votes) / SURE_VOTE
    return targets.mean_over_inliers(targets.upsample((accepted + 1e-4).log().abs()))


def predictions(model: Any, pixel_values: Tensor) -> list[Any]:
    """The final prediction, then those of the earlier decoder layers."""
    auxiliary = {} if model.config.model_type.startswith("eomt") else {"output_auxiliary_logits": True}
    outputs = model(**model_inputs(model, pixel_values), **auxiliary)
    earlier = output_field(outputs, "auxiliary_logits") or output_field(outputs, "auxiliary_predictions")
    return [outputs, *(earlier or [])]


class Network(nn.Module):
    def __init__(
        self,
        model: Any,
        segmentation: SegmentationLoss,
        objective: Objective | None = None,
        outlier_weight: float = 1.0,
        inlier_weight: float = 0.0,
    ) -> None:
        super().__init__()
        self.model, self.segmentation, self.objective = model, segmentation, objective
        self.outlier_weight, self.inlier_weight = outlier_weight, inlier_weight

    def trainable(self) -> dict[str, Tensor]:
        return {name: parameter for name, parameter in self.named_parameters() if parameter.requires_grad}

    def forward(self, pixel_values: Tensor, targets: Targets, seeds: Sequence[int], features: Any) -> dict[str, Tensor]:
        """This pass's share of each loss. `features`, if given, stands in for the frozen stage."""
        torch.manual_seed(seeds[0])
        stored = replaying(frozen_stage(self.model), lambda *args, **kwargs: features)
        with nullcontext() if features is None else stored:
            layers = predictions(self.model, pixel_values)
        totals: dict[str, Tensor] = {}
        with torch.autocast(pixel_values.device.type, enabled=False):
            for depth, outputs in enumerate(layers):
                for name, loss in self._losses(outputs, targets, [seed + depth for seed in seeds], depth > 0).items():
                    totals[name] = totals.get(name, 0) + loss
        return totals

    def _losses(self, outputs: Any, targets: Targets, seeds: Sequence[int], auxiliary: bool) -> dict[str, Tensor]:
        votes = Votes.from_outputs(outputs)
        losses = self.segmentation(outputs["class_queries_logits"].float(), votes.mask_logits, targets, seeds)
        if self.objective is not None and (self.objective.auxiliary or not auxiliary):
            losses["outlier"] = self.outlier_weight * self.objective(votes, targets)
        if self.inlier_weight:
            losses["inlier"] = self.inlier_weight * acceptance_loss(votes, targets)
        return losses
