"""Products of 8-bit integers. Inputs get their scales as they come, so no data is needed.

Weights have a scale for each output. Without VNNI, a CPU adds each two neighbouring products in 16 bits, which
can overflow. So the scale fits the sums of such pairs into 8 bits: that costs far less than the usual 7-bit
weights, and the sums are exact on every CPU.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from rba.utils.compat import int8_convolution, row_quantiser
from rba.utils.onednn import ACTIVATIONS, CHUNK_ROWS, has_onednn

TINY = 1e-30
# A convolution's stride, padding, dilation and groups.
PLAIN = [1, 1], [0, 0], [1, 1], 1
# The output's scale, zero point and type, and no fused activation.
AS_FLOATS: tuple[object, ...] = 1.0, 0, torch.float32, "none", [], ""


def has_int8() -> bool:
    return has_onednn() and int8_convolution() is not None


class Int8Weight:
    """A weight of O×I or O×I×h×w. Rounding may take a pair's sum to 128, and 255·128 still fits 16 bits.

    Attributes:
        scaling: Each output's scale and zero point.
        sums: The layer's answer to an input of ones.
    """

    def __init__(self, weight: Tensor) -> None:
        inputs_last = weight.movedim(1, -1)
        first, second = pad(inputs_last, (0, weight.shape[1] % 2)).unflatten(-1, (-1, 2)).unbind(-1)
        reach = torch.maximum((first + second).abs_(), torch.maximum(first.abs(), second.abs()))
        scales = reach.flatten(1).amax(1).div_(127).clamp_(min=TINY)
        rounded = (weight.flatten(1) / scales[:, None]).round_()
        self.integers, self.sums = rounded.to(torch.int8).view(weight.shape), rounded.sum(1) * scales
        self.scaling = scales, torch.zeros(len(weight), dtype=torch.int64)


def quantise_rows(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """N×C as `levels * steps + lows`: N×C bytes, and two N×1 columns."""
    if in_one_pass := row_quantiser():
        stored = in_one_pass(rows.contiguous())
        steps, lows = stored[:, -8:].flatten().clone().view(torch.float32).view(-1, 2).split(1, 1)
        return stored[:, :-8].contiguous(), steps, lows
    lows = rows.amin(1, keepdim=True)
    steps = (rows.amax(1, keepdim=True) - lows) / 255
    # By way of int16, the conversion is several times as fast.
    return (rows - lows).div_(steps.clamp(min=TINY)).round_().short().byte(), steps, lows


class Int8Product:
    """A linear layer. Each token has a range of its own, so that a few loud ones do not drown the rest."""

    def __init__(self, weight: Tensor, bias: Tensor | None, activation: str = "none") -> None:
        quantised = Int8Weight(weight)
        self.weight = torch.ops.onednn.qlinear_prepack(quantised.integers, [CHUNK_ROWS, weight.shape[1]])
        self.scaling, self.sums, self.activation = quantised.scaling, quantised.sums, activation
        self.bias = weight.new_zeros(len(weight)) if bias is None else bias

    def multiply(self, levels: Tensor) -> Tensor:
        """N×I bytes with the weight."""
        return torch.ops.onednn.qlinear_pointwise(levels, 1.0, 0, self.weight, *self.scaling, None, *AS_FLOATS)

    def __call__(self, inputs: Tensor) -> Tensor:
        levels, steps, lows = quantise_rows(inputs.reshape(-1, inputs.shape[-1]))
        outputs = self.multiply(levels)
        torch.addcmul(self.bias, outputs, steps, out=outputs).addcmul_(lows, self.sums)
        return ACTIVATIONS[self.activation](outputs).view(*inputs.shape[:-1], -1)


class Int8Convolution:
    """Without padding. Neighbouring pixels are summed, so they share one range."""

    def __init__(self, conv: nn.Conv2d) -> None:
        self.weight = Int8Weight(conv.weight)
        self.bias = torch.zeros(conv.out_channels) if conv.bias is None else conv.bias

    def convolve(self, levels: Tensor, step: float, shift: Tensor | None) -> Tensor:
        """The weight's best layout depends on the input's size, and a wrong one is very slow."""
        weight, kernel = self.weight, int8_convolution()
        packed = torch.ops.onednn.qconv_prepack(weight.integers, weight.scaling[0], step, 0, *PLAIN, levels.shape)
        assert kernel is not None
        return kernel(levels, step, 0, packed, *weight.scaling, shift, *PLAIN, *AS_FLOATS)

    def __call__(self, maps: Tensor) -> Tensor:
        low, high = maps.permute(0, 2, 3, 1).aminmax()
        step = max(float(high - low) / 255, TINY)
        levels = (maps - low).div_(step).round_().short().byte()
        return self.convolve(levels, step, self.bias + low * self.weight.sums)
