"""What people have at hand for a scorer or the loss gives the right answer, or a cure that works."""

import numpy as np
import pytest
import torch
import transformers
from builders import FAMILIES, eomt, outputs, photo
from PIL import Image

from rba import AnomalySegmenter, RbaError, RbAScorer, rba_loss
from rba.models.networks.preprocessing import model_inputs

EOMT_PROCESSOR = getattr(transformers, "EomtImageProcessorPil", None) or transformers.EomtImageProcessor
SIZE = (12, 14)


@pytest.mark.parametrize("family", ["mask2former", "oneformer", "eomt", "maskformer"])
@torch.no_grad()
def test_tuples_and_arrays(family):
    model = FAMILIES[family]()
    inputs = model_inputs(model, torch.randn(2, 3, 48, 48))
    whole = model(**inputs)
    arrays = {name: whole[name].numpy() for name in ("class_queries_logits", "masks_queries_logits")}
    for given in (whole.to_tuple(), (torch.tensor(1.0), *whole.to_tuple()), arrays, list(arrays.values())[::-1]):
        assert torch.equal(RbAScorer()(given, size=48), RbAScorer()(whole, size=(48, 48)))


@pytest.mark.parametrize("size", [list(SIZE), torch.Size(SIZE), np.array(SIZE), [SIZE] * 2, torch.tensor([SIZE] * 2)])
def test_forms_of_a_size(size):
    assert torch.equal(RbAScorer()(outputs(), size), RbAScorer()(outputs(), SIZE))


@pytest.mark.parametrize(
    ("given", "size", "cure"),
    [
        ((torch.ones(2, 3),), SIZE, "return_dict=True"),
        (torch.ones(2, 3), SIZE, "mask classifier"),
        (outputs(), [SIZE, (9, 9)], "per_image"),
        (outputs(), [SIZE] * 3, "3 sizes for 2 images"),
        (outputs(), (*SIZE, 3), "height, width"),
        (outputs(), "720p", "height, width"),
    ],
)
def test_anything_else_is_told_what_to_pass(given, size, cure):
    with pytest.raises(RbaError, match=cure):
        RbAScorer()(given, size)


def test_a_size_in_pils_order(caplog):
    RbAScorer()(outputs(size=(9, 16)), (72, 128))
    assert not caplog.text
    RbAScorer()(outputs(size=(9, 16)), (128, 72))
    assert "(width, height)" in caplog.text


@torch.no_grad()
def test_the_squares_of_eomts_processor_are_joined():
    model, scorer = eomt(), RbAScorer()
    split = EOMT_PROCESSOR(size={"shortest_edge": 48, "longest_edge": None}, do_split_image=True, do_pad=False)
    wide, tall, overlapping = photos = photo(0, (48, 96)), photo(1, (96, 48)), photo(2, (48, 80))
    found = model(**split([Image.fromarray(each) for each in photos], return_tensors="pt"))
    maps = scorer.per_image(found, [each.shape[:2] for each in photos])
    alone = AnomalySegmenter(model)
    np.testing.assert_allclose(maps[0][:, 48:], alone(wide[:, 48:]).anomaly, atol=1e-4)
    np.testing.assert_allclose(maps[1][48:], alone(tall[48:]).anomaly, atol=1e-4)
    np.testing.assert_allclose(maps[2][:, 48:], alone(overlapping[:, 32:]).anomaly[:, 16:], atol=1e-4)
    found = model(**split(Image.fromarray(wide), return_tensors="pt"))
    torch.testing.assert_close(scorer(found, (48, 96)), maps[0][None], atol=1e-4, rtol=0)
    with pytest.raises(RbaError, match="another shape"):
        scorer(found, (48, 48))


@torch.no_grad()
def test_the_padding_of_eomts_processor_is_never_guessed():
    model, image = eomt(), photo(0, (24, 48))
    pad = EOMT_PROCESSOR(size={"shortest_edge": 48, "longest_edge": 48}, do_split_image=False, do_pad=True)
    found = model(**pad(Image.fromarray(image), return_tensors="pt"))
    with pytest.raises(RbaError, match=r"padded_size=\(48, 48\)"):
        RbAScorer()(found, (24, 48))
    for (anomaly,) in (RbAScorer()(found, (24, 48), padded_size=(48, 48)), RbAScorer().per_image(found, [(24, 48)])):
        np.testing.assert_allclose(anomaly, AnomalySegmenter(model)(image).anomaly, atol=1e-4)


def outlier_mask():
    mask = torch.zeros(2, *SIZE, dtype=torch.long)
    mask[0, 2:6, 3:9] = mask[1, 8:, :4] = 1
    return mask


@pytest.mark.parametrize(
    "form",
    [lambda m: m[:, None], torch.Tensor.bool, torch.Tensor.half, lambda m: 254 * m.byte(), lambda m: 255 - 254 * m],
)
def test_forms_of_a_mask(form):
    assert rba_loss(outputs(), form(outlier_mask())) == rba_loss(outputs(), outlier_mask()) > 0


@pytest.mark.parametrize(
    "form",
    [
        lambda m: m[:1],
        lambda m: m[0],
        list,
        torch.Tensor.numpy,
        lambda m: 2 * m,
        lambda m: m / 2,
        lambda m: 1 + 253 * m,
    ],
)
def test_other_masks_are_refused(form):
    with pytest.raises(RbaError, match="outlier_mask"):
        rba_loss(outputs(), form(outlier_mask()))
