"""Products of 8-bit integers. Inputs get their scales as they come, so no data is needed.

Weights have a scale for each output. Without VNNI, a CPU adds each two neighbouring products in 16 bits, which
can overflow. So the scale fits the sums of such pairs into 8 bits: that costs far less than the usual 7-bit
weights, and the sums are exact on every CPU.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from rba.compat import int8_convolution, row_quantiser
from rba.onednn import as_rows, as_strip, has_onednn

TINY = 1e-30
# Stride, padding, dilation and groups.
PLAIN = [1, 1], [0, 0], [1, 1], 1
# The output's scale, zero point and type, and no fused activation.
AS_FLOATS: tuple[object, ...] = 1.0, 0, torch.float32, "none", [], ""
ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "none": lambda values: values,
    "relu": torch.relu_,
    "gelu": torch.ops.aten.gelu_,
}


def has_int8() -> bool:
    return has_onednn() and int8_convolution() is not None


def quantise_weight(weight: Tensor) -> tuple[Tensor, Tensor]:
    """O×I×h×w as integers, and a scale for each of the O. Rounding may take a pair to 128, and 255·128 still fits."""
    even = pad(weight, (0, 0, 0, 0, 0, weight.shape[1] % 2))
    first, second = even[:, 0::2], even[:, 1::2]
    reach = torch.maximum((first + second).abs_(), torch.maximum(first.abs(), second.abs()))
    scales = reach.flatten(1).amax(1).div_(127).clamp_(min=TINY)
    return (weight / scales[:, None, None, None]).round_().to(torch.int8), scales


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


class Int8Kernel:
    """A convolution of bytes, without padding or bias.

    Attributes:
        sums: Its answer to an input of ones.
    """

    def __init__(self, weight: Tensor) -> None:
        integers, self.scales = quantise_weight(weight)
        self.sums = integers.flatten(1).sum(1) * self.scales
        self.zero_points = torch.zeros(len(weight), dtype=torch.int64)
        self.weight = torch.ops.onednn.qconv_prepack(
            integers, self.scales, 1.0, 0, *PLAIN, [1, weight.shape[1], 8, 256]
        )

    def __call__(self, levels: Tensor, step: float = 1.0, shift: Tensor | None = None) -> Tensor:
        convolve = int8_convolution()
        assert convolve is not None
        return convolve(levels, step, 0, self.weight, self.scales, self.zero_points, shift, *PLAIN, *AS_FLOATS)


class Int8Product:
    """A linear layer. Each token has a range of its own, so that a few loud ones do not drown the rest."""

    def __init__(self, weight: Tensor, bias: Tensor | None, activation: str = "none") -> None:
        self.kernel, self.activation = Int8Kernel(weight[..., None, None]), activation
        self.bias = weight.new_zeros(len(weight)) if bias is None else bias

    def __call__(self, inputs: Tensor) -> Tensor:
        levels, steps, lows = quantise_rows(inputs.reshape(-1, inputs.shape[-1]))
        outputs = as_rows(self.kernel(as_strip(levels)), levels)
        torch.addcmul(self.bias, outputs, steps, out=outputs).addmm_(lows, self.kernel.sums[None])
        return ACTIVATIONS[self.activation](outputs).view(*inputs.shape[:-1], -1)


class Int8Convolution:
    """Without padding. Neighbouring pixels are summed, so they share one range."""

    def __init__(self, conv: nn.Conv2d) -> None:
        self.kernel = Int8Kernel(conv.weight)
        self.bias = torch.zeros(conv.out_channels) if conv.bias is None else conv.bias

    def __call__(self, maps: Tensor) -> Tensor:
        low, high = maps.permute(0, 2, 3, 1).aminmax()
        step = max(float(high - low) / 255, TINY)
        levels = (maps - low).div_(step).round_().short().byte()
        return self.kernel(levels, step, self.bias + low * self.kernel.sums)
