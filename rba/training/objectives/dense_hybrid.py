import torch
from torch import Tensor

from rba.scoring import DenseHybridScorer, Scorer, Votes
from rba.scoring.dense_hybrid import outlier_head
from rba.training.losses.targets import Targets
from rba.training.objectives.base import Objective, register_objective

HEAD_WEIGHT = 0.3
ENERGY_WEIGHT = 0.03


@register_objective("dense_hybrid")
class DenseHybridObjective(Objective):
    """Cross-entropy of L on inliers, of an extra outlier head, and the outliers' energy.

    Grcić et al., ECCV 2022. The paper's stop-gradient term is a constant, and is left out.
    """

    auxiliary = False

    def prepare(self, votes: Votes) -> None:
        self.head = outlier_head(votes.pixel_features.shape[1])

    def forward(self, votes: Votes, targets: Targets) -> Tensor:
        logits = targets.upsample(votes.logits)
        evidence = logits.logsumexp(1)
        # On channels-last input that needs no gradient, the backward pass of GroupNorm crashes torch 2.13.
        verdict = targets.upsample(self.head(votes.pixel_features.contiguous())).log_softmax(1)
        return (
            targets.mean_over_classes(evidence - targets.of_own_class(logits))
            - HEAD_WEIGHT * targets.mean_over_labelled(torch.where(targets.outlier, verdict[:, 1], verdict[:, 0]))
            + ENERGY_WEIGHT * targets.mean_over_outliers(evidence)
        )

    def scorer(self) -> Scorer:
        return DenseHybridScorer(self.head)
