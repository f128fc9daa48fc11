"""A model together with its losses: what accelerate wraps."""

import copy
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from transformers import PreTrainedModel
from transformers.utils import ModelOutput

from rba.models.networks.preprocessing import model_inputs
from rba.models.networks.stage_replay import StageOutput, replaying
from rba.scoring import Votes
from rba.training.losses.inlier import acceptance_loss, common_vote_loss, keeping_loss, without_common_vote
from rba.training.losses.segmentation import SegmentationLoss
from rba.training.losses.targets import Targets
from rba.training.objectives import Objective
from rba.training.scopes import frozen_stage


def predictions(model: PreTrainedModel, pixel_values: Tensor) -> list[ModelOutput]:
    """The final prediction, then those of the earlier decoder layers."""
    auxiliary = {} if model.config.model_type.startswith("eomt") else {"output_auxiliary_logits": True}
    outputs = model(**model_inputs(model, pixel_values), **auxiliary)
    earlier = outputs.get("auxiliary_logits") or outputs.get("auxiliary_predictions")
    return [outputs, *(earlier or [])]


@dataclass(frozen=True)
class LossWeights:
    outlier: float = 1.0
    inlier: float = 0.0
    common_vote: float = 0.0


def _as_it_starts(model: nn.Module) -> nn.Module:
    """A copy that shares the frozen stage, so that what is replayed for the model is replayed for it too."""
    stage = frozen_stage(model)
    return copy.deepcopy(model, {} if stage is None else {id(stage): stage}).eval().requires_grad_(False)


class Network(nn.Module):
    """Without `segmentation` there are no class labels, and the model is held to its own answers at the start."""

    def __init__(
        self,
        model: PreTrainedModel,
        segmentation: SegmentationLoss | None,
        objective: Objective | None = None,
        weights: LossWeights = LossWeights(),
    ) -> None:
        super().__init__()
        self.model, self.segmentation, self.objective, self.weights = model, segmentation, objective, weights
        self.start = _as_it_starts(model) if segmentation is None else None

    def trainable(self) -> dict[str, Tensor]:
        return {name: parameter for name, parameter in self.named_parameters() if parameter.requires_grad}

    def forward(
        self, pixel_values: Tensor, targets: Targets, seeds: Sequence[int], features: StageOutput | None
    ) -> dict[str, Tensor]:
        """This pass's share of each loss. `features`, if given, stands in for the frozen stage."""
        torch.manual_seed(seeds[0])
        stage = None if features is None else frozen_stage(self.model)
        with nullcontext() if stage is None else replaying(stage, lambda *args, **kwargs: features):
            layers = predictions(self.model, pixel_values)
            with torch.no_grad():
                starts = [None] * len(layers) if self.start is None else predictions(self.start, pixel_values)
        totals: dict[str, Tensor] = {}
        with torch.autocast(pixel_values.device.type, enabled=False):
            for depth, (outputs, start) in enumerate(zip(layers, starts, strict=True)):
                losses = self._losses(outputs, start, targets, [seed + depth for seed in seeds], depth > 0)
                for name, loss in losses.items():
                    totals[name] = totals.get(name, 0) + loss
        return totals

    def _class_queries(self, outputs: ModelOutput) -> tuple[Tensor, Votes]:
        class_logits, votes = outputs["class_queries_logits"].float(), Votes.from_outputs(outputs)
        return (class_logits[:, :-1], without_common_vote(votes)) if self.weights.common_vote else (class_logits, votes)

    def _losses(
        self, outputs: ModelOutput, start: ModelOutput, targets: Targets, seeds: Sequence[int], auxiliary: bool
    ) -> dict[str, Tensor]:
        weights, (class_logits, votes) = self.weights, self._class_queries(outputs)
        if self.segmentation is not None:
            losses = self.segmentation(class_logits, votes.mask_logits, targets, seeds)
        else:
            losses = {"keep": keeping_loss(class_logits, votes, *self._class_queries(start), targets)}
        if self.objective is not None and (self.objective.auxiliary or not auxiliary):
            losses["outlier"] = weights.outlier * self.objective(votes, targets)
        if weights.inlier:
            losses["inlier"] = weights.inlier * acceptance_loss(votes, targets)
        if weights.common_vote:
            logits = outputs["class_queries_logits"].float(), outputs["masks_queries_logits"].float()
            losses["common"] = weights.common_vote * common_vote_loss(*logits, targets)
        return losses
