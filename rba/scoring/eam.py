from torch import Tensor

from rba.scoring.base import Scorer, register_scorer
from rba.scoring.votes import Votes


@register_scorer("eam")
class EAMScorer(Scorer):
    """The ensemble over anomaly scores of masks: 1 − Σ_q M_q·max_k P_qk. Grcić et al., 2023."""

    pointwise = True

    def score(self, votes: Votes) -> Tensor:
        return 1 - votes.tally(votes.class_probs.amax(-1, keepdim=True))[:, 0]
