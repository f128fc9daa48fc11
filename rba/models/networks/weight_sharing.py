"""A copy of a model that costs no memory."""

import copy
from typing import Any

from torch import nn


def weight_sharing_copy(model: Any) -> Any:
    """A copy of the modules that shares the weights' memory.

    Its mode, device, dtype and modules can be changed, and the original notices nothing.
    """
    shared: dict[int, Any] = {id(value): nn.Parameter(value.detach(), False) for value in model.parameters()}
    shared |= {id(value): value.detach() for value in model.buffers()}
    return copy.deepcopy(model, shared)
