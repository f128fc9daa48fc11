"""Attention that sees the near rows of an image exactly, and the far ones in blocks of 2×2 tokens.

A block stands in for its tokens as the head's mean query would weigh them. Other queries weigh them
otherwise, which on average raises the block's total by half the variance of their logits. So that is added.
"""

from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad, scaled_dot_product_attention

# Rows of queries that share their keys, and the rows above and below that they see exactly. Both are even.
BAND, MARGIN = 4, 4
# With fewer rows or columns, merging saves little. The tiles of a second look have fewer, and stay exact.
LEAST_SIDE = 28
# Beyond this variance, one token of a block dominates, and the rule above would overrate the block.
MOST_VARIANCE = 2.0


@lru_cache(maxsize=8)
def _blocks(height: int, width: int) -> Tensor:
    """The four tokens of each block, row after row. Past the edge they are −1."""
    grid = pad(torch.arange(height * width).view(height, width), (0, width % 2, 0, height % 2), value=-1)
    return grid.unflatten(1, (-1, 2)).unflatten(0, (-1, 2)).transpose(1, 2).reshape(-1, 4)


def _merge(query: Tensor, key: Tensor, value: Tensor, blocks: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """From heads×N×D, each block's key and value, and what its logit gains."""
    scale, members = query.shape[2] ** -0.5, blocks.flatten().clamp(min=0)
    usual = query.mean(1, keepdim=True)
    logits = (key @ (scale * usual.mT))[:, members, 0].view(-1, *blocks.shape)
    shares = logits.masked_fill_(blocks < 0, -torch.inf).softmax(-1)
    keys, values = (part.index_select(1, members).unflatten(1, blocks.shape) for part in (key, value))
    merged_key, merged_value = ((part * shares[..., None]).sum(2) for part in (keys, values))
    spread, deviations = query - usual, keys.sub_(merged_key[:, :, None]).flatten(1, 2)
    covariance = spread.mT @ spread * (scale**2 / query.shape[1])
    variances = (deviations @ covariance).mul_(deviations).sum(-1).view_as(shares)
    variance = (variances * shares).sum(-1).clamp_(max=MOST_VARIANCE)
    return merged_key, merged_value, torch.special.entr(shares).sum(-1) + variance / 2


def banded_attention(query: Tensor, key: Tensor, value: Tensor, size: tuple[int, int]) -> Tensor:
    """From heads×N×D to N×heads×D. The tokens before the grid of this `size` see all, and all see them."""
    (height, width), heads = size, len(query)
    lead, per_row = query.shape[1] - height * width, (width + 1) // 2
    *merged, gains = _merge(query[:, lead:], key[:, lead:], value[:, lead:], _blocks(height, width))
    mixed = query.new_empty(query.shape[1], heads, query.shape[2])
    mixed[:lead] = scaled_dot_product_attention(query[None, :, :lead], key[None], value[None])[0].transpose(0, 1)
    for top in range(0, height, BAND):
        first, last = max(0, top - MARGIN), min(height, top + BAND + MARGIN)
        own, near = (
            slice(lead + top * width, lead + (top + BAND) * width),
            slice(lead + first * width, lead + last * width),
        )
        above, below = slice(first // 2 * per_row), slice((last + 1) // 2 * per_row, None)
        keys, values = (
            torch.cat([exact[:, :lead], exact[:, near], far[:, above], far[:, below]], 1)[None]
            for exact, far in zip((key, value), merged, strict=True)
        )
        bias = torch.cat([gains.new_zeros(heads, lead + (last - first) * width), gains[:, above], gains[:, below]], 1)
        seen = scaled_dot_product_attention(query[None, :, own], keys, values, bias[None, :, None])
        mixed[own] = seen[0].transpose(0, 1)
    return mixed
