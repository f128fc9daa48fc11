"""What callers hand to a scorer: the model's outputs, and the size of the map."""

from collections.abc import Mapping, Sequence
from types import SimpleNamespace
from typing import Protocol, cast

import torch
from torch import Tensor

from rba.errors import RbaError

LOGITS = ("class_queries_logits", "masks_queries_logits")
SCORED_FIELDS = (*LOGITS, "pixel_decoder_last_hidden_state")


class HasQueryLogits(Protocol):
    @property
    def class_queries_logits(self) -> Tensor | None: ...
    @property
    def masks_queries_logits(self) -> Tensor | None: ...


# What a mask classifier returns: these two tensors, as attributes or as keys.
MaskOutputs = HasQueryLogits | Mapping[str, Tensor]
# (H, W), one number for a square, or the same (H, W) for each image.
MapSize = int | Sequence[int] | Sequence[Sequence[int]] | Tensor


def output_field(outputs: MaskOutputs, name: str) -> Tensor | None:
    return outputs.get(name) if isinstance(outputs, Mapping) else getattr(outputs, name, None)


def one_image(outputs: MaskOutputs, index: int) -> MaskOutputs:
    """A batch of one, with the tensors that scorers read."""
    fields = {name: output_field(outputs, name) for name in SCORED_FIELDS}
    return SimpleNamespace(**{name: value[index, None] for name, value in fields.items() if value is not None})


def as_outputs(given: MaskOutputs | Sequence[object]) -> MaskOutputs:
    """Also from arrays, and from the tuple of `return_dict=False` or the list of ONNX Runtime."""
    if isinstance(given, list | tuple) and not hasattr(given, LOGITS[0]):
        first = [value for value in given if getattr(value, "ndim", None) != 0][:2]  # A loss may come before them.
        by_rank = {getattr(value, "ndim", None): value for value in first}
        if by_rank.keys() != {3, 4}:
            raise RbaError(
                f"This {type(given).__name__} does not start with the class logits and the mask logits. "
                "Call the model with return_dict=True, or pass (class_logits, mask_logits)."
            )
        given = cast(MaskOutputs, dict(zip(LOGITS, (by_rank[3], by_rank[4]), strict=True)))
    outputs = cast(MaskOutputs, given)
    fields = {name: value for name in SCORED_FIELDS if (value := output_field(outputs, name)) is not None}
    if not all(hasattr(fields.get(name), "shape") for name in LOGITS):
        raise RbaError(
            f"A {type(given).__name__} has no tensors class_queries_logits and masks_queries_logits. "
            "Pass the output of a mask classifier, such as Mask2FormerForUniversalSegmentation."
        )
    if not all(isinstance(fields[name], Tensor) for name in LOGITS):
        fields = {name: value if isinstance(value, Tensor) else torch.tensor(value) for name, value in fields.items()}
        outputs = SimpleNamespace(**fields)
    classes, masks = (fields[name] for name in LOGITS)
    if classes.ndim != 3 or masks.ndim != 4 or classes.shape[:2] != masks.shape[:2]:
        raise RbaError(
            "Expected class logits B×Q×(K+1) and mask logits B×Q×h×w, "
            f"not {tuple(classes.shape)} and {tuple(masks.shape)}."
        )
    return outputs


def _plain(value: object) -> object:
    value = value.tolist() if hasattr(value, "tolist") else value
    return [_plain(each) for each in value] if isinstance(value, list | tuple) else value


def as_size(given: object, count: int, name: str = "size") -> tuple[float, float]:
    """The one (height, width) of `count` images."""
    size = _plain(given)
    if isinstance(size, list) and size and all(isinstance(each, list) for each in size):
        if len(size) != count:
            raise RbaError(f"{name} has {len(size)} sizes for {count} images. Give one (height, width).")
        if any(each != size[0] for each in size):
            raise RbaError(
                f"One tensor cannot hold maps of the sizes {size}. "
                "Call scorer.per_image(outputs, sizes, inputs['pixel_mask']), which gives a list."
            )
        size = size[0]
    size = [size, size] if isinstance(size, int | float) else size
    if not (
        isinstance(size, list)
        and len(size) == 2
        and all(isinstance(n, int | float | torch.SymInt) and n >= 1 for n in size)
    ):
        raise RbaError(f"{name} must be a positive (height, width), not {given!r}.")
    return size[0], size[1]
