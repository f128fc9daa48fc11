"""What a mask classifier says about each pixel."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Protocol

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from rba.errors import RbaError
from rba.scoring.resample import Resampler

# Mask values in one strip of rows: what fits a CPU's cache, or keeps a GPU busy.
CPU_STRIP_VALUES = 1 << 21
GPU_STRIP_VALUES = 1 << 26


class HasQueryLogits(Protocol):
    @property
    def class_queries_logits(self) -> Tensor | None: ...
    @property
    def masks_queries_logits(self) -> Tensor | None: ...


# What a mask classifier returns: these two tensors, as attributes or as keys.
MaskOutputs = HasQueryLogits | Mapping[str, Tensor]


def output_field(outputs: MaskOutputs, name: str) -> Tensor | None:
    return outputs.get(name) if isinstance(outputs, Mapping) else getattr(outputs, name, None)


def one_image(outputs: MaskOutputs, index: int) -> MaskOutputs:
    """A batch of one, with the tensors that scorers read."""
    names = ("class_queries_logits", "masks_queries_logits", "pixel_decoder_last_hidden_state")
    fields = {name: output_field(outputs, name) for name in names}
    return SimpleNamespace(**{name: value[index, None] for name, value in fields.items() if value is not None})


@dataclass(frozen=True)
class Votes:
    """The queries' votes on the pixels of an output map, computed when first read.

    Attributes:
        outputs: What the model returned.
        class_probs: P, B×Q×K: the softmax of the class logits, without the no-object column.
    """

    outputs: MaskOutputs
    class_probs: Tensor
    mask_logits: Tensor
    resampler: Resampler
    rows: slice

    @classmethod
    def from_outputs(
        cls, outputs: MaskOutputs, size: Sequence[int] | None = None, padded_size: Sequence[float] | None = None
    ) -> "Votes":
        """See `Scorer.__call__` for the arguments."""
        class_logits = output_field(outputs, "class_queries_logits")
        mask_logits = output_field(outputs, "masks_queries_logits")
        if class_logits is None or mask_logits is None:
            raise RbaError(
                f"A {type(outputs).__name__} has no class_queries_logits and masks_queries_logits. "
                "Pass the output of a mask classifier, such as Mask2FormerForUniversalSegmentation."
            )
        if class_logits.ndim != 3 or mask_logits.ndim != 4 or class_logits.shape[:2] != mask_logits.shape[:2]:
            raise RbaError(
                "Expected class logits B×Q×(K+1) and mask logits B×Q×h×w, "
                f"not {tuple(class_logits.shape)} and {tuple(mask_logits.shape)}."
            )
        source = (int(mask_logits.shape[2]), int(mask_logits.shape[3]))
        size = source if size is None else size
        if len(size) != 2 or min(size) < 1:
            raise RbaError(f"size must be a positive (height, width), not {tuple(size)}.")
        padded = size if padded_size is None else padded_size
        if len(padded) != 2 or padded[0] < size[0] or padded[1] < size[1]:
            raise RbaError(f"padded_size {tuple(padded)} must be a (height, width) of at least {tuple(size)}.")
        # Inliers crowd around one score, and half precision would round them into ties.
        dtype = torch.promote_types(mask_logits.dtype, torch.float32)
        resampler = Resampler(source, (int(size[0]), int(size[1])), (float(padded[0]), float(padded[1])))
        class_probs = class_logits.to(dtype).softmax(-1)[..., :-1]
        return cls(outputs, class_probs, mask_logits.to(dtype), resampler, slice(0, int(size[0])))

    @property
    def size(self) -> tuple[int, int]:
        """(H, W) of the pixels that these votes cover."""
        return self.rows.stop - self.rows.start, self.resampler.size[1]

    @cached_property
    def masks(self) -> Tensor:
        """M, B×Q×H×W: the sigmoid of the upsampled mask logits."""
        return self.resample(self.mask_logits).sigmoid_()

    @cached_property
    def logits(self) -> Tensor:
        """L, B×K×H×W: L_k = Σ_q P_qk·M_q."""
        if self.size[0] > self.strip_height:
            return torch.cat([strip.logits for strip in self.strips()], dim=2)
        return self.tally(self.class_probs)

    @property
    def pixel_features(self) -> Tensor:
        """B×C×h×w: the pixel decoder's output, on the model's own grid."""
        features = output_field(self.outputs, "pixel_decoder_last_hidden_state")
        if features is None:
            raise RbaError("This scorer needs pixel features, which the model does not return. Use 'rba'.")
        return features.to(self.class_probs.dtype)

    def tally(self, weights: Tensor) -> Tensor:
        """Σ_q weights_qc·M_q, from B×Q×C to B×C×H×W."""
        device = self.masks.device.type
        with torch.autocast(device, enabled=False) if torch.amp.is_autocast_available(device) else nullcontext():
            if len(weights) == 1 and weights.is_cpu and not self.masks.is_contiguous():
                # Channels last, this is three times as fast as a product.
                return conv2d(self.masks, weights[0].T[..., None, None])
            return (weights.transpose(1, 2) @ self.masks.flatten(2)).unflatten(2, self.size)

    def resample(self, maps: Tensor) -> Tensor:
        """Bring B×C×h×w maps from the model's grid to these pixels."""
        return self.resampler(maps, self.rows)

    @property
    def strip_height(self) -> int:
        """The most rows in one of `strips`."""
        if torch.compiler.is_compiling():  # A traced graph would repeat its nodes for each strip.
            return self.size[0]
        budget = CPU_STRIP_VALUES if self.mask_logits.is_cpu else GPU_STRIP_VALUES
        batch, queries = self.mask_logits.shape[:2]
        return max(1, budget // max(1, batch * queries * self.size[1]))

    def strips(self) -> Iterator["Votes"]:
        """The same votes in bands of rows, so that Q×H×W values never exist at once."""
        whole = replace(self, mask_logits=self.mask_logits.contiguous(memory_format=torch.channels_last))
        for rows in self.resampler.bands(self.rows, self.strip_height):
            yield replace(whole, rows=rows)

    def without_idle_queries(self, tolerance: float) -> "Votes":
        """Drop the queries that say "no object". Σ_k L_k moves by at most `tolerance` at any pixel."""
        mass, order = self.class_probs.sum(-1).amax(0).sort()
        idle = min(int((mass.cumsum(0) <= tolerance).sum()), len(mass) - 1)
        if idle == 0:
            return self
        kept = order[idle:].sort().values
        return replace(self, class_probs=self.class_probs[:, kept], mask_logits=self.mask_logits[:, kept])
