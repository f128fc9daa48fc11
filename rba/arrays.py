from typing import Any

import numpy as np


def to_numpy(values: Any) -> np.ndarray:
    """An array from an array, a PIL image or a tensor on any device, without importing torch."""
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        return (values.float() if "bfloat16" in str(values.dtype) else values).numpy()
    return np.asarray(values)
