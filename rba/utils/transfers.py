"""Moving values to a device without waiting for the work that it still has queued."""

import torch
from torch import Tensor


def upload(values: Tensor, device: torch.device) -> Tensor:
    """`values` must not be written to afterwards."""
    if not values.is_cpu or device.type in ("cpu", "mps"):  # MPS may read a tensor after it has been freed.
        return values.to(device)
    return (values.pin_memory() if device.type == "cuda" else values).to(device, non_blocking=True)
