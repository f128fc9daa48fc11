from typing import TYPE_CHECKING, TypeAlias

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from PIL.Image import Image
    from torch import Tensor

Array: TypeAlias = "ArrayLike | Tensor | Image"


def to_numpy(values: Array) -> np.ndarray:
    """An array from an array, a PIL image or a tensor on any device, without importing torch."""
    if hasattr(values, "detach"):
        tensor = values.detach().cpu()
        return (tensor.float() if "bfloat16" in str(tensor.dtype) else tensor).numpy()
    return np.asarray(values)
