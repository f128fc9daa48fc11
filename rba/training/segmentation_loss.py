"""Mask2Former's class, mask and dice losses, taken one sample at a time.

The matcher and the mask losses are those of `transformers`. Calling them for each sample, with
totals of the whole step as divisors, makes a step the same on any number of processes.
"""

from collections.abc import Sequence

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from transformers import Mask2FormerConfig
from transformers.models.mask2former import modeling_mask2former as stock

from rba.data.labels import ORDINARY, OUTLIER
from rba.training.targets import Counts, Targets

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
        for classes, masks, labels, seed in zip(class_logits, mask_logits, targets.labels, seeds, strict=True):
            torch.manual_seed(seed)
            for name, value in self._sample(classes, masks, labels, targets.counts).items():
                totals[name] = totals[name] + WEIGHTS[name] * value
        return totals

    def _sample(self, class_logits: Tensor, mask_logits: Tensor, labels: Tensor, counts: Counts) -> dict[str, Tensor]:
        histogram = labels.flatten().bincount(minlength=256)
        # An inlier of no stated class may belong to any query, so it is no background and no query is idle.
        present, is_partial = histogram[:ORDINARY].nonzero()[:, 0], bool(histogram[ORDINARY])
        classes = torch.arange(self.num_classes, device=labels.device) if self.fixed else present
        num_masks = counts.samples * self.num_classes if self.fixed else counts.masks
        queries = classes
        losses: dict[str, Tensor] = {}
        if len(classes):
            compare = self._compare_dense if self.dense or is_partial else self._compare_points
            queries, classes, losses = compare(class_logits, mask_logits, labels, classes, num_masks)
        wanted = torch.full((len(class_logits),), self.num_classes, device=labels.device)
        wanted[queries] = classes
        if is_partial and not self.fixed:
            wanted[wanted == self.num_classes] = IGNORED
        unmatched = max(0, counts.samples * len(class_logits) - num_masks)
        class_loss = cross_entropy(class_logits, wanted, self.stock.empty_weight, ignore_index=IGNORED, reduction="sum")
        return losses | {"class": class_loss / (num_masks + NO_OBJECT_WEIGHT * unmatched)}

    def _compare_points(
        self, class_logits: Tensor, mask_logits: Tensor, labels: Tensor, classes: Tensor, num_masks: float
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        masks = (labels == classes[:, None, None]).float()
        queries = chosen = classes
        if not self.fixed:
            [(queries, chosen)] = self.stock.matcher(
                _finite(mask_logits)[None], _finite(class_logits)[None], [masks], [classes]
            )
        losses = self.stock.loss_masks(mask_logits[None], [masks], [(queries, chosen)], num_masks)
        return queries, classes[chosen], {"mask": losses["loss_mask"], "dice": losses["loss_dice"]}

    def _compare_dense(
        self, class_logits: Tensor, mask_logits: Tensor, labels: Tensor, classes: Tensor, num_masks: float
    ) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
        shares, used = label_shares(labels, mask_logits.shape[1:], self.num_classes)
        logits, shares = mask_logits.flatten(1)[:, used], shares[classes]
        if not used.any():
            return classes[: len(logits)], classes[: len(logits)], {}
        queries = chosen = classes
        if not self.fixed:
            cost = (
                WEIGHTS["mask"] * stock.pair_wise_sigmoid_cross_entropy_loss(_finite(logits), shares)
                + WEIGHTS["dice"] * stock.pair_wise_dice_loss(_finite(logits), shares)
                - WEIGHTS["class"] * _finite(class_logits).softmax(-1)[:, classes]
            )
            queries, chosen = (torch.as_tensor(part).to(classes) for part in linear_sum_assignment(cost.cpu()))
        logits, shares = logits[queries], shares[chosen]
        seen = shares.any(1)  # Dice means nothing for an empty mask.
        losses = {
            "mask": stock.sigmoid_cross_entropy_loss(logits, shares, num_masks) * used.float().mean(),
            "dice": stock.dice_loss(logits[seen], shares[seen], num_masks),
        }
        return queries, classes[chosen], losses


def _finite(logits: Tensor) -> Tensor:
    """A diverged step must get through the matcher; the loop then discards it."""
    return logits.detach().nan_to_num(0.0).clamp(-1e4, 1e4)
