"""What a mask classifier says about each pixel."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor
from torch.nn.functional import conv2d

from rba.errors import RbaError
from rba.scoring.inputs import LOGITS, MapSize, MaskOutputs, as_outputs, as_size, output_field
from rba.scoring.resample import Resampler

# Mask values in one strip of rows: what fits a CPU's cache, or keeps a GPU busy.
CPU_STRIP_VALUES = 1 << 21
GPU_STRIP_VALUES = 1 << 26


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
        cls, outputs: MaskOutputs, size: MapSize | None = None, padded_size: Sequence[float] | None = None
    ) -> "Votes":
        """See `Scorer.__call__` for the arguments."""
        outputs = as_outputs(outputs)
        class_logits, mask_logits = (cast(Tensor, output_field(outputs, name)) for name in LOGITS)
        source = (int(mask_logits.shape[2]), int(mask_logits.shape[3]))
        height, width = source if size is None else as_size(size, len(mask_logits))
        padded = (height, width) if padded_size is None else as_size(padded_size, len(mask_logits), "padded_size")
        if padded[0] < height or padded[1] < width:
            raise RbaError(f"padded_size {padded} must be a (height, width) of at least {(height, width)}.")
        # Inliers crowd around one score, and half precision would round them into ties.
        dtype = torch.promote_types(mask_logits.dtype, torch.float32)
        resampler = Resampler(source, (int(height), int(width)), (float(padded[0]), float(padded[1])))
        class_probs = class_logits.to(dtype).softmax(-1)[..., :-1]
        return cls(outputs, class_probs, mask_logits.to(dtype), resampler, slice(0, int(height)))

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
