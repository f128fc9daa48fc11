"""RbA on the CPU in one pass over the masks, when nothing else needs the votes.

Each source row is widened once, and one oneDNN call tallies a band's votes and squashes them. It uses
tanh(L) = 2·sigmoid(2L) − 1, because oneDNN's tanh is five times slower than its sigmoid on AVX2.
"""

from functools import lru_cache

import torch
from torch import Tensor

from rba.onednn import Packed, fast_paths_allowed, has_onednn
from rba.scoring.votes import Votes


def fits(votes: Votes) -> bool:
    masks, probs, resampler = votes.mask_logits, votes.class_probs, votes.resampler
    is_recorded = torch.is_grad_enabled() and (masks.requires_grad or probs.requires_grad)
    is_plain = masks.is_cpu and masks.dtype == torch.float32 and not is_recorded and not torch.compiler.is_compiling()
    is_enlarged = resampler.padded[0] >= 2 * resampler.source[0]
    return is_plain and is_enlarged and probs.numel() > 0 and has_onednn() and fast_paths_allowed()


def _fill(scores: Tensor, votes: Votes, sample: int) -> None:
    resampler, masks = votes.resampler, votes.mask_logits[sample]
    tally = Packed(2 * votes.class_probs[sample].T, None, torch.float32, "sigmoid")

    @lru_cache(maxsize=2)
    def wide(row: int) -> Tensor:
        gathered = masks[:, min(row, masks.shape[1] - 1)].contiguous()  # Transposing is then within the cache.
        return resampler.widen(gathered.T[None, None])[0]

    positions = torch.tensor([resampler.position(row) for row in range(len(scores))], dtype=torch.float64)
    shares = positions.frac().float()[:, None, None]
    for rows in resampler.gaps(votes.rows, votes.strip_height):
        above = int(positions[rows.start])
        band = torch.lerp(wide(above), wide(above + 1), shares[rows])
        torch.sum(tally(band.sigmoid_()).sub_(0.5), -1, out=scores[rows])


def rba_map(votes: Votes) -> Tensor:
    scores = torch.empty(len(votes.class_probs), *votes.size)
    with torch.autocast("cpu", enabled=False):
        for sample, target in enumerate(scores):
            _fill(target, votes, sample)
    return scores.mul_(-2).clamp_(max=0)
