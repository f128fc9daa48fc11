"""A copy of a model that costs no memory."""

import copy
from typing import TypeVar

from torch import Tensor, nn

Network = TypeVar("Network", bound=nn.Module)


def weight_sharing_copy(model: Network) -> Network:
    """A copy of the modules that shares the weights' memory.

    Its mode, device, dtype and modules can be changed, and the original notices nothing.
    """
    shared: dict[int, Tensor] = {id(value): nn.Parameter(value.detach(), False) for value in model.parameters()}
    shared |= {id(value): value.detach() for value in model.buffers()}
    return copy.deepcopy(model, shared)
