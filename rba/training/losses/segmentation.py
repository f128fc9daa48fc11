"""Mask2Former's class, mask and dice losses, taken one sample at a time.

The costs and the mask losses are those of `transformers`, at the same random points. Taking them for each
sample, with totals of the whole step as divisors, makes a step the same on any number of processes.
"""

from collections.abc import Sequence

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor, nn
from torch.nn.functional import cross_entropy, softplus
from transformers import Mask2FormerConfig
from transformers.models.mask2former import modeling_mask2former as stock

from rba.training.losses.targets import Counts, SampleLabels, Targets
from rba.utils.label_values import ORDINARY, OUTLIER

WEIGHTS = {"class": 2.0, "mask": 5.0, "dice": 5.0}
NO_OBJECT_WEIGHT = 0.1
IGNORED = -1


def label_shares(labels: Tensor, size: Sequence[int], num_classes: int) -> tuple[Tensor, Tensor]:
    """Each class's share of the labelled pixels in each cell of a grid, K×N, and which N cells are used."""
    rows = torch.arange(labels.shape[0], device=labels.device) * size[0] // labels.shape[0]
    columns = torch.arange(labels.shape[1], device=labels.device) * size[1] // labels.shape[1]
    kinds = torch.full((256,), num_classes + 1, device=labels.device)
    kinds[:num_classes], kinds[OUTLIER] = torch.arange(num_classes), num_classes
    cells = size[0] * size[1]
    bins = kinds[labels.long()] * cells + rows[:, None] * size[1] + columns
    counts = bins.flatten().bincount(minlength=(num_classes + 2) * cells).view(-1, cells)
    labelled = counts[:-1].sum(0)
    used = labelled > counts[-1]
    return counts[:num_classes, used] / labelled[used], used


class SegmentationLoss(nn.Module):
    """The closed-set losses.

    Args:
        dense: Compare whole masks on the model's grid and ignore void, instead of sampling points.
        fixed: Query k stands for class k in every image, with an empty mask where the class is absent.
    """

    def __init__(self, num_classes: int, *, dense: bool = False, fixed: bool = False, points: int = 12544) -> None:
        super().__init__()
        self.num_classes, self.dense, self.fixed = num_classes, dense, fixed
        self.stock = stock.Mask2FormerLoss(Mask2FormerConfig(num_labels=num_classes, train_num_points=points), {})

    def forward(
        self, class_logits: Tensor, mask_logits: Tensor, targets: Targets, seeds: Sequence[int]
    ) -> dict[str, Tensor]:
        """This pass's share of each weighted loss. `seeds` fixes each sample's random points."""
        totals = dict.fromkeys(WEIGHTS, class_logits.new_zeros(()))
        for classes, masks, truth, seed in zip(class_logits, mask_logits, targets.samples, seeds, strict=True):
            torch.manual_seed(seed)
            for name, value in self._sample(classes, masks, truth, targets.counts).items():
                totals[name] = totals[name] + WEIGHTS[name] * value
        return totals

    def _sample(
        self, class_logits: Tensor, mask_logits: Tensor, truth: SampleLabels, counts: Counts
    ) -> dict[str, Tensor]:
        labels, histogram = truth.labels, truth.histogram
        # An inlier of no stated class may belong to any query, so it is no background and no query is idle.
        present, is_partial = histogram[:ORDINARY].nonzero()[:, 0], bool(histogram[ORDINARY])
        classes = torch.arange(self.num_classes, device=labels.device) if self.fixed else present
        num_masks = counts.samples * self.num_classes if self.fixed else counts.masks
        queries = classes
        losses: dict[str, Tensor] = {}
        if len(classes):
            compare = self._compare_dense if self.dense or is_partial else self._compare_points
            queries, classes, losses = compare(class_logits, mask_logits, truth, classes, num_masks)
        wanted = torch.full((len(class_logits),), self.num_classes, device=labels.device)
        wanted[queries] = classes
        if is_partial and not self.fixed:
            wanted[wanted == self.num_classes] = IGNORED
        elif self.dense and not self.fixed:  # What lies on void may well be a class that these labels leave out.
            shown, used = mask_logits.flatten(1) > 0, label_shares(labels, mask_logits.shape[1:], self.num_classes)[1]
            wanted[(wanted == self.num_classes) & (2 * (shown & ~used).sum(1) > shown.sum(1))] = IGNORED
        unmatched = max(0, counts.samples * len(class_logits) - num_masks)
        class_loss = cross_entropy(class_logits, wanted, self.stock.empty_weight, ignore_index=IGNORED, reduction="sum")
        return losses | {"class": class_loss / (num_masks + NO_OBJECT_WEIGHT * unmatched)}

    def _compare_points(
        self, class_logits: Tensor, mask_logits: Tensor, truth: SampleLabels, classes: Tensor, num_masks: float
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        masks = truth.masks(classes)
        queries = chosen = classes
        if not self.fixed:
            # All masks share these points, so they are sampled as the channels of one map.
            points = torch.rand(1, self.stock.num_points, 2, device=masks.device)
            logits, shares = (_at(maps[None], points)[0] for maps in (_finite(mask_logits), masks))
            queries, chosen = _match(class_logits, logits, shares, classes)
        matched = mask_logits.index_select(0, queries)[:, None]
        with torch.no_grad():
            points = self._doubtful_points(matched)
            # Reordering the points is cheaper than reordering masks of the image's size.
            spread = points.new_zeros(len(masks), *points.shape[1:]).index_copy_(0, chosen, points)
            shares = _at(masks[:, None], spread)[chosen, 0]
        logits = _at(matched, points)[:, 0]
        losses = {
            "mask": stock.sigmoid_cross_entropy_loss(logits, shares, num_masks),
            "dice": stock.dice_loss(logits, shares, num_masks),
        }
        return queries, classes[chosen], losses

    def _doubtful_points(self, logits: Tensor) -> Tensor:
        """For N×1×h×w logits, N×P×2 points: mostly the candidates nearest to each mask's edge, and some anywhere."""
        count, wanted = len(logits), self.stock.num_points
        doubtful = int(self.stock.importance_sample_ratio * wanted)
        candidates = torch.rand(count, int(wanted * self.stock.oversample_ratio), 2, device=logits.device)
        nearest = _at(logits, candidates)[:, 0].abs_().topk(doubtful, largest=False, sorted=False).indices
        anywhere = torch.rand(count, wanted - doubtful, 2, device=logits.device)
        return torch.cat([candidates.gather(1, nearest[..., None].expand(-1, -1, 2)), anywhere], 1)

    def _compare_dense(
        self, class_logits: Tensor, mask_logits: Tensor, truth: SampleLabels, classes: Tensor, num_masks: float
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        shares, used = label_shares(truth.labels, mask_logits.shape[1:], self.num_classes)
        logits, shares = mask_logits.flatten(1)[:, used], shares[classes]
        if not used.any():
            kept = classes[: len(logits) * self.fixed]
            return kept, kept, {}
        queries = chosen = classes
        if not self.fixed:
            queries, chosen = _match(class_logits, _finite(logits), shares, classes)
        logits, shares = logits[queries], shares[chosen]
        seen = shares.any(1)  # Dice means nothing for an empty mask.
        losses = {
            "mask": stock.sigmoid_cross_entropy_loss(logits, shares, num_masks) * used.float().mean(),
            "dice": stock.dice_loss(logits[seen], shares[seen], num_masks),
        }
        return queries, classes[chosen], losses


def _at(maps: Tensor, points: Tensor) -> Tensor:
    """B×C×h×w at B×P×2 points between 0 and 1, as B×C×P."""
    return stock.sample_point(maps, points, align_corners=False)


def _match(class_logits: Tensor, logits: Tensor, shares: Tensor, classes: Tensor) -> tuple[Tensor, Tensor]:
    """The cheapest pairs of a query and a row of `shares`. Both sides are given at the same N places."""
    # The cross-entropy is softplus(x) − x·y, and its first term is the same for every target.
    entropy = softplus(logits).mean(1, keepdim=True) - logits @ shares.T / logits.shape[1]
    cost = (
        WEIGHTS["mask"] * entropy
        + WEIGHTS["dice"] * stock.pair_wise_dice_loss(logits, shares)
        - WEIGHTS["class"] * _finite(class_logits).softmax(-1)[:, classes]
    )
    queries, rows = (torch.as_tensor(part).to(classes) for part in linear_sum_assignment(cost.cpu()))
    return queries, rows


def _finite(logits: Tensor) -> Tensor:
    """A diverged step must get through the matcher; the loop then discards it."""
    return logits.detach().nan_to_num(0.0).clamp(-1e4, 1e4)
