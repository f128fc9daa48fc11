"""A model's layers at a precision. Here `dtype` is that of the products, and may be `int8`."""

from collections.abc import Callable
from functools import partial
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d

from rba.models.fast.int8 import Int8Convolution, Int8Product
from rba.utils.onednn import OneDNNLinear, Packed, side_by_side

# Quantising is slow, so it is done once. Floats are laid out anew for each frame, which saves their memory.
_products: WeakKeyDictionary[nn.Module, Int8Product] = WeakKeyDictionary()

# A narrower layer spends on quantising what it saves in its product.
LEAST_INT8_WIDTH = 128


def maps_dtype(dtype: torch.dtype) -> torch.dtype:
    """Of what passes between the products."""
    return torch.float32 if dtype == torch.int8 else dtype


def prepared(
    owner: nn.Module,
    dtype: torch.dtype,
    weight_and_bias: Callable[[], tuple[Tensor, Tensor | None]],
    activation: str = "none",
) -> Packed | Int8Product:
    """`owner` must stand for no other layer."""
    if dtype != torch.int8:
        return Packed(*weight_and_bias(), dtype, activation)
    if owner not in _products:
        _products[owner] = Int8Product(*weight_and_bias(), activation)
    return _products[owner]


def linear(*layers: nn.Linear, dtype: torch.dtype, activation: str = "none") -> Packed | Int8Product:
    """Several layers that read the same input become one, with their outputs side by side."""
    return prepared(layers[0], dtype, partial(side_by_side, *layers), activation)


def convolution(conv: nn.Conv2d, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
    """Without its padding, for maps that are channels last."""
    if dtype == torch.int8:
        return Int8Convolution(conv)
    weight = conv.weight.to(dtype, memory_format=torch.channels_last)
    return partial(conv2d, weight=weight, bias=None if conv.bias is None else conv.bias.to(dtype))


class Int8Linear(OneDNNLinear):
    def forward(self, inputs: Tensor) -> Tensor:
        if torch.is_grad_enabled() or not inputs.numel():
            return super().forward(inputs)
        return linear(self, dtype=torch.int8)(inputs)


def use_int8(network: nn.Module) -> nn.Module:
    """Switch the wide linear layers of any model."""
    for module in network.modules():
        if type(module) is nn.Linear and min(module.weight.shape) >= LEAST_INT8_WIDTH:
            module.__class__ = Int8Linear
    return network
