"""Each objective on four pixels, against values worked out with `math` alone."""

from math import exp, log, tanh

import pytest
import torch
from builders import outputs
from transformers import Mask2FormerConfig
from transformers.models.mask2former.modeling_mask2former import Mask2FormerLoss

from rba import DenseHybridScorer, Targets, Votes, rba_loss
from rba.training.losses.inlier import acceptance_loss
from rba.training.losses.segmentation import SegmentationLoss
from rba.training.objectives import as_objective

PROBS = [[0.7, 0.2, 0.1], [0.1, 0.6, 0.3]]
MASKS = [[0.9, 0.5, 0.2, 0.4], [0.1, 0.4, 0.3, 0.8]]
LABELS = [0, 254, 254, 255]
WITH_NO_OBJECT = [[sum(PROBS[q][k] * MASKS[q][pixel] for q in (0, 1)) for k in range(3)] for pixel in range(4)]
LOGITS = [pixel[:2] for pixel in WITH_NO_OBJECT]
RBA = [-tanh(a) - tanh(b) for a, b in LOGITS]
ENERGY = [-log(exp(a) + exp(b)) for a, b in LOGITS]


def softmax(values):
    return [exp(value) / sum(map(exp, values)) for value in values]


def over_outliers(term):
    return (term(1) + term(2)) / 2


def pebal():
    def surprise(pixel, target):
        probs = softmax(WITH_NO_OBJECT[pixel])
        return -log(probs[target] + probs[2] / ENERGY[pixel] ** 2)

    margins = max(0, ENERGY[0] + 3.5) ** 2 + over_outliers(lambda i: max(0, -2.5 - ENERGY[i]) ** 2)
    rough = sum(abs(ENERGY[a] - ENERGY[b]) for a, b in ((0, 1), (2, 3), (0, 2), (1, 3))) / 4
    abstention = surprise(0, 0) + over_outliers(lambda i: surprise(i, 2))
    return abstention + 0.1 * margins + 3e-7 * rough + 5e-5 * sum(map(abs, ENERGY)) / 4


EXPECTED = {
    "rba": over_outliers(lambda i: (5 - RBA[i]) ** 2) / 2,
    "mse": over_outliers(lambda i: (5 - RBA[i]) ** 2) / 2,
    "l1": over_outliers(lambda i: 5 - RBA[i]) / 2,
    "bce": (log(1 + exp(RBA[0])) + log(1 + exp(-RBA[1])) + log(1 + exp(-RBA[2]))) / 3 / 2,
    "kl": (-log(softmax(LOGITS[0])[0]) + over_outliers(lambda i: sum(p * log(2 * p) for p in softmax(LOGITS[i])))) / 2,
    "pebal": pebal(),
}


@pytest.fixture
def votes():
    return Votes.from_outputs(
        {
            "class_queries_logits": torch.tensor([PROBS], dtype=torch.float64).log(),
            "masks_queries_logits": torch.tensor(MASKS, dtype=torch.float64).logit().view(1, 2, 2, 2),
            "pixel_decoder_last_hidden_state": torch.zeros(1, 3, 2, 2),
        }
    )


@pytest.fixture
def targets():
    return Targets.whole(torch.tensor(LABELS, dtype=torch.uint8).view(1, 2, 2))


@pytest.mark.parametrize("name", EXPECTED)
def test_values(name, votes, targets):
    assert as_objective(name)(votes, targets).item() == pytest.approx(EXPECTED[name], rel=1e-9)


def test_the_hinge_spares_outliers_past_the_margin_and_mse_does_not(votes, targets):
    assert RBA[1] < -0.6 < RBA[2]
    assert as_objective("rba", -0.6)(votes, targets).item() == pytest.approx((-0.6 - RBA[1]) ** 2 / 4)
    assert as_objective("mse", -0.6)(votes, targets).item() == pytest.approx(
        over_outliers(lambda i: (0.6 + RBA[i]) ** 2) / 2
    )


def test_dense_hybrid_and_its_score(votes, targets):
    objective = as_objective("dense_hybrid")
    objective.prepare(votes)
    objective.double().head[2].bias.data = torch.tensor([0.75, 0.25], dtype=torch.float64).log()
    head = -(log(0.75) + 2 * log(0.25)) / 3
    expected = -log(softmax(LOGITS[0])[0]) + 0.3 * head + 0.03 * over_outliers(lambda i: -ENERGY[i])
    assert objective(votes, targets).item() == pytest.approx(expected)
    assert DenseHybridScorer(objective.head).score(votes).flatten().tolist() == pytest.approx(
        [log(0.25) + e for e in ENERGY]
    )


def test_acceptance(votes, targets):
    assert acceptance_loss(votes, targets).item() == pytest.approx(abs(log(-RBA[0] / tanh(1) + 1e-4)))


def test_no_outlier_costs_nothing():
    assert rba_loss(outputs(), torch.zeros(2, 9, 9)).item() == 0


def test_the_usual_losses_are_those_of_transformers():
    output, labels = outputs(batch=1), torch.arange(24 * 28).view(1, 24, 28) // 300 * 2 % 4
    classes = labels.unique()
    (ours,) = SegmentationLoss(3)(
        [(output.class_queries_logits, output.masks_queries_logits)], Targets.whole(labels), [5]
    )
    torch.manual_seed(5)
    stock = Mask2FormerLoss(Mask2FormerConfig(num_labels=3), {})(
        output.masks_queries_logits,
        output.class_queries_logits,
        [(labels == classes[:, None, None]).float()],
        [classes],
    )
    expected = {
        "class": 2 * stock["loss_cross_entropy"],
        "mask": 5 * stock["loss_mask"],
        "dice": 5 * stock["loss_dice"],
    }
    torch.testing.assert_close(ours, expected)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize("label", [253, 254, 255, 0])
def test_crops_without_a_class_and_nan_get_through_the_matcher(dense, fixed, label):
    output, targets = outputs(), Targets.whole(torch.full((2, 12, 14), label, dtype=torch.uint8))
    loss = SegmentationLoss(3, dense=dense, fixed=fixed, points=32)
    assert sum(loss([(output.class_queries_logits, output.masks_queries_logits)], targets)[0].values()).isfinite()
    broken = output.class_queries_logits * torch.nan, output.masks_queries_logits * torch.inf
    is_asked_nothing = not fixed and (label == 253 or (label == 255 and dense))  # No query has a class to learn.
    assert sum(loss([broken], targets)[0].values()).isnan() != is_asked_nothing


@pytest.mark.parametrize("void_rows", [4, 8])
@pytest.mark.parametrize("dense", [False, True])
def test_the_dense_loss_leaves_a_query_on_void_alone(dense, void_rows):
    labels = torch.zeros(1, 8, 8, dtype=torch.uint8)
    labels[:, :void_rows] = 255
    masks = torch.stack([labels[0] == 0, labels[0] == 255, labels[0] == 9])[None] * 12.0 - 6
    classes = torch.tensor([[[8.0, 0, 0], [0, 8, 0], [0, 8, 0]]], requires_grad=True)
    SegmentationLoss(2, dense=dense, points=64)([(classes, masks)], Targets.whole(labels))[0]["class"].backward()
    _, on_void, empty = classes.grad[0, :, -1]
    assert empty < 0 and (on_void == 0 if dense else on_void < 0)
