"""Matrix products through oneDNN. For `float32`, `F.linear` takes MKL, which runs at half speed on AMD."""

import os
import platform

import torch
from torch import Tensor, nn

# Rows of tokens that pass through a whole block together, so that they stay in the cache.
CHUNK_ROWS = 2048
HAS_AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512"
# With AVX2 alone, a product with a fused GELU takes a third longer than the two apart,
# and a product takes a fifth longer than the same sums as a 1×1 convolution.
FUSE_GELU, CONVOLVE = HAS_AVX512, not HAS_AVX512
# Below this many rows, laying out a convolution's weight costs more than it saves.
FEW_ROWS = 512
# Padding, stride, dilation and groups.
POINTWISE = [0, 0], [1, 1], [1, 1], 1


def fast_paths_allowed() -> bool:
    return os.environ.get("RBA_FAST") != "0"


def has_onednn() -> bool:
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return is_x86 and torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def as_strip(rows: Tensor) -> Tensor:
    """…×C as an image that is one pixel high, channels last."""
    return rows.contiguous().view(1, 1, -1, rows.shape[-1]).permute(0, 3, 1, 2)


def as_rows(strip: Tensor, like: Tensor) -> Tensor:
    return strip.permute(0, 2, 3, 1).reshape(*like.shape[:-1], -1)


def side_by_side(*layers: nn.Linear) -> tuple[Tensor, Tensor | None]:
    """The weight and bias of one layer that does the work of several with the same input."""
    if len(layers) == 1:
        return layers[0].weight, layers[0].bias
    bias = None if layers[0].bias is None else torch.cat([layer.bias for layer in layers])
    return torch.cat([layer.weight for layer in layers]), bias


def _convolves(dtype: torch.dtype) -> bool:
    return CONVOLVE and dtype == torch.float32


def _laid_out(weight: Tensor) -> Tensor:
    if not _convolves(weight.dtype):
        return torch.ops.mkldnn._reorder_linear_weight(weight.contiguous(), CHUNK_ROWS)
    kernel, strip_shape = weight.contiguous()[..., None, None], [1, weight.shape[1], 1, CHUNK_ROWS]
    return torch.ops.mkldnn._reorder_convolution_weight(kernel, *POINTWISE, strip_shape)


def product(inputs: Tensor, weight: Tensor, bias: Tensor | None = None, activation: str = "none") -> Tensor:
    """`activation(inputs @ weight.T + bias)` in the weight's dtype; the activation is none, relu, gelu or sigmoid."""
    if activation == "gelu" and not FUSE_GELU:
        return torch.ops.aten.gelu_(product(inputs, weight, bias))
    inputs = inputs.to(weight.dtype)
    post: tuple[object, ...] = activation, [], "none" if activation == "gelu" else ""
    if not weight.is_mkldnn and _convolves(weight.dtype) and inputs.numel() >= FEW_ROWS * inputs.shape[-1]:
        weight = _laid_out(weight)
    if weight.ndim == 2:
        return torch.ops.mkldnn._linear_pointwise(inputs, weight, bias, *post)
    return as_rows(torch.ops.mkldnn._convolution_pointwise(as_strip(inputs), weight, bias, *POINTWISE, *post), inputs)


class Packed:
    """A linear layer whose weight is laid out once for all the chunks of a frame."""

    def __init__(self, weight: Tensor, bias: Tensor | None, dtype: torch.dtype, activation: str = "none") -> None:
        self.weight = _laid_out(weight.to(dtype))
        self.bias = weight.new_zeros(len(weight), dtype=dtype) if bias is None else bias.to(dtype)
        self.activation = activation

    @classmethod
    def of(cls, *layers: nn.Linear, dtype: torch.dtype, activation: str = "none") -> "Packed":
        return cls(*side_by_side(*layers), dtype, activation)

    def __call__(self, inputs: Tensor) -> Tensor:
        return product(inputs, self.weight, self.bias, self.activation)


class OneDNNLinear(nn.Linear):
    def forward(self, inputs: Tensor) -> Tensor:
        if torch.is_grad_enabled() or not inputs.numel():
            return super().forward(inputs)
        return product(inputs.contiguous(), self.weight, self.bias)


def use_onednn(network: nn.Module) -> nn.Module:
    """Switch every plain linear layer of any model."""
    for module in network.modules():
        if type(module) is nn.Linear:
            module.__class__ = OneDNNLinear
    return network
