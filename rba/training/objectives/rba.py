import torch
from torch import Tensor

from rba.errors import RbaError
from rba.scoring import Votes
from rba.scoring.inputs import MaskOutputs
from rba.training.losses.targets import Targets, as_label_batch
from rba.training.objectives.base import ScoreTarget, register_objective
from rba.utils.label_values import ANOMALY, INLIER, ORDINARY, OUTLIER, VOID


@register_objective("rba")
class RbAObjective(ScoreTarget):
    """The paper's loss, a squared hinge on the outlier pixels Ω (Nayal et al., ICCV 2023, section 3.4):

        ½ · 1/|Ω| · Σ_{x ∈ Ω} max(0, α − RbA(x))²

    The paper writes a plain sum. The mean and the half are from the authors' code, which gave its figures.
    """

    def penalty(self, shortfall: Tensor) -> Tensor:
        return shortfall.relu().square()


def rba_loss(outputs: MaskOutputs, outlier_mask: Tensor, alpha: float = 5.0) -> Tensor:
    """The RbA loss alone. `FinetuneLoss` adds the usual segmentation losses, and covers every decoder layer.

    Args:
        outputs: A mask classifier's output.
        outlier_mask: B×H×W or B×1×H×W over the whole input, padding included: 1 outlier, 0 inlier, 255 void.
            It may be `bool`, or mark the outliers with 254 instead.
        alpha: The margin.
    """
    votes = Votes.from_outputs(outputs)
    mask = as_label_batch(outlier_mask, votes.mask_logits, "outlier_mask")
    values = set(mask.unique().tolist())
    if not values <= {INLIER, ANOMALY, VOID} and not values <= {INLIER, OUTLIER, VOID}:
        raise RbaError(
            f"outlier_mask holds {sorted(values)[:8]}, but takes 1 for outliers, 0 for inliers and 255 for void. "
            f"From masks of classes, pass masks == {OUTLIER}, or whichever value marks your outliers."
        )
    labels = torch.where((mask == ANOMALY) | (mask == OUTLIER), OUTLIER, ORDINARY)
    return RbAObjective(alpha)(votes, Targets.whole(labels))
