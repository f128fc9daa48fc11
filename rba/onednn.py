"""Matrix products through oneDNN. For `float32`, `F.linear` takes MKL, which runs at half speed on AMD."""

import os
import platform

import torch
from torch import Tensor, nn

# Rows of tokens that pass through a whole block together, so that they stay in the cache.
CHUNK_ROWS = 2048
# With AVX2 alone, a product with a fused GELU takes a third longer than the two apart.
FUSE_GELU = torch.backends.cpu.get_cpu_capability() == "AVX512"


def fast_paths_allowed() -> bool:
    return os.environ.get("RBA_FAST") != "0"


def has_onednn() -> bool:
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    return is_x86 and torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def product(inputs: Tensor, weight: Tensor, bias: Tensor | None = None, activation: str = "none") -> Tensor:
    """`activation(inputs @ weight.T + bias)` in the weight's dtype; the activation is none, relu, gelu or sigmoid."""
    if activation == "gelu" and not FUSE_GELU:
        return torch.ops.aten.gelu_(product(inputs, weight, bias))
    algorithm = "none" if activation == "gelu" else ""
    return torch.ops.mkldnn._linear_pointwise(inputs.to(weight.dtype), weight, bias, activation, [], algorithm)


class Packed:
    """A linear layer whose weight is laid out once for all the chunks of a frame."""

    def __init__(self, weight: Tensor, bias: Tensor | None, dtype: torch.dtype, activation: str = "none") -> None:
        self.weight = torch.ops.mkldnn._reorder_linear_weight(weight.to(dtype).contiguous(), CHUNK_ROWS)
        self.bias = weight.new_zeros(len(weight), dtype=dtype) if bias is None else bias.to(dtype)
        self.activation = activation

    @classmethod
    def of(cls, *layers: nn.Linear, dtype: torch.dtype, activation: str = "none") -> "Packed":
        """Several layers that read the same input become one, with their outputs side by side."""
        if len(layers) == 1:
            return cls(layers[0].weight, layers[0].bias, dtype, activation)
        bias = None if layers[0].bias is None else torch.cat([layer.bias for layer in layers])
        return cls(torch.cat([layer.weight for layer in layers]), bias, dtype, activation)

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
