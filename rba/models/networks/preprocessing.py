"""How an image becomes a model's input."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from transformers import PretrainedConfig, PreTrainedModel

from rba.errors import RbaError
from rba.models.networks.backbones import patch_size_of
from rba.utils.json_object import JsonObject
from rba.utils.label_values import PLAIN_MASKS, VOID, MaskValues
from rba.utils.transfers import upload

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)
# The mean and the standard deviation of each, for RGB values from 0 to 1.
NORMALISATIONS = {
    "imagenet": (IMAGENET_MEAN, IMAGENET_STD),
    "0-1": ((0.0,) * 3, (1.0,) * 3),
    "0-255": ((0.0,) * 3, (1 / 255,) * 3),
}
MAX_PIXELS = 2048 * 1088
PROCESSORS = {
    "mask2former": "Mask2FormerImageProcessor",
    "maskformer": "MaskFormerImageProcessor",
    "eomt": "EomtImageProcessor",
}
# "the task is semantic" in CLIP's vocabulary, which OneFormer takes beside the image.
SEMANTIC_TASK = (49406, 518, 10549, 533, 29119, 1550, 49407)

Normalisation = str | Sequence[Sequence[float]]


@dataclass(frozen=True)
class Preprocessing:
    """The normalisation and the sizes that a model takes.

    Attributes:
        mean: Subtracted from RGB values on a scale of 0 to 1.
        std: Then divided by.
        size_multiple: The input's sides are multiples of this.
        pad: Reach that multiple with zeros at the bottom and right; otherwise by resizing.
        max_pixels: A larger image is scaled down to this area.
        min_pixels: A smaller image is scaled up towards this area, by at most a factor of 2.
        window: (H, W) of a model that takes one size only. It slides over the image.
    """

    mean: tuple[float, ...] = IMAGENET_MEAN
    std: tuple[float, ...] = IMAGENET_STD
    size_multiple: int = 32
    pad: bool = True
    max_pixels: int = MAX_PIXELS
    min_pixels: int = 0
    window: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        if self.max_pixels < 1:
            raise RbaError(f"max_pixels must be positive, not {self.max_pixels}.")

    @classmethod
    def for_model(cls, config: PretrainedConfig, processor: JsonObject | None = None) -> "Preprocessing":
        """The model's needs and its processor's normalisation. The processor's resizing is not followed."""
        found, patch = cls(), patch_size_of(getattr(config, "backbone_config", None))
        if config.model_type.startswith("eomt"):
            found = cls(size_multiple=config.patch_size, window=(config.image_size, config.image_size))
        elif config.model_type == "rba_light":
            found = cls(size_multiple=patch or 32, pad=False, max_pixels=1120 * 630)
        elif patch:  # It would drop the pixels past its last whole patch, and the masks would shift.
            found = cls(size_multiple=patch)
        if processor is None:
            return found
        stored = (processor.get("image_mean") or IMAGENET_MEAN, processor.get("image_std") or IMAGENET_STD)
        factor = processor.get("rescale_factor", 1 / 255)
        if not processor.get("do_rescale", True):
            # Statistics of values from 0 to 1 show that the images were scaled before they reached the processor.
            factor = 1 / 255 if processor.get("do_normalize", True) and np.max(stored[1]) < 1 else 1
        mean, std = (
            tuple((np.broadcast_to(values, 3) / (255 * factor)).tolist())
            for values in (stored if processor.get("do_normalize", True) else (0, 1))
        )
        return replace(found, mean=mean, std=std)

    def with_normalisation(self, given: Normalisation) -> "Preprocessing":
        """From a name, a pair of mean and standard deviation, or those six numbers as text."""
        try:
            values = (NORMALISATIONS.get(given) or given.split(",")) if isinstance(given, str) else given
            mean, std = np.array(values, float).reshape(2, 3)
            if not (np.isfinite([mean, std]).all() and std.min() > 0):
                raise ValueError(given)
        except (ValueError, TypeError):
            raise RbaError(
                f"The normalisation {given!r} is not {', '.join(NORMALISATIONS)}, or three means and three positive "
                "standard deviations, such as 0.5,0.5,0.5,0.25,0.25,0.25."
            ) from None
        scale = 255 if max(*mean, *std) > 1 else 1
        return replace(self, mean=tuple((mean / scale).tolist()), std=tuple((std / scale).tolist()))

    @property
    def raw_range(self) -> str | None:
        """`0-1` or `0-255`, if the model gets pixel values that are not normalised."""
        return next(
            (name for name in ("0-1", "0-255") if np.allclose((self.mean, self.std), NORMALISATIONS[name])), None
        )

    def as_processor(self, config: PretrainedConfig) -> JsonObject:
        """The nearest that a stock image processor comes to this."""
        processor: JsonObject = {"image_mean": self.mean, "image_std": self.std}
        if kind := PROCESSORS.get(config.model_type):
            # A frame of 16:9 gets the area that it has here.
            short = 1024 if self.max_pixels == MAX_PIXELS else round(math.sqrt(self.max_pixels * 9 / 16))
            short, long = self.window or (short, 2 * short)
            size = {"shortest_edge": short, "longest_edge": long}
            processor |= {"image_processor_type": kind, "size": size, "do_pad": bool(self.window)}
            processor |= {} if self.window else {"size_divisor": self.size_multiple}
        return processor

    def scale_for(self, size: tuple[int, int]) -> float:
        area = size[0] * size[1]
        wanted = min(2.0, max(1.0, math.sqrt(self.min_pixels / area)))
        # A thin strip still costs a whole multiple in its short side.
        return min(wanted, math.sqrt(self.max_pixels / area), self.max_pixels / self.size_multiple / max(size))

    def input_sizes(self, size: tuple[int, int], scale: float) -> tuple[tuple[int, int], tuple[int, int]]:
        """(H, W) that an image is resized to, and (H, W) that it is then padded to."""
        step = 1 if self.pad else self.size_multiple
        height, width = (max(1, round(side * scale / step)) * step for side in size)
        if self.window is not None:
            return (min(height, self.window[0]), min(width, self.window[1])), (self.window[0], self.window[1])
        rows, columns = (math.ceil(side / self.size_multiple) for side in (height, width))
        if self.pad and rows == columns == 1:  # Group normalisation needs more than one cell.
            columns = 2
        return (height, width), (rows * self.size_multiple, columns * self.size_multiple)

    def normalise(self, images: Tensor, padded: tuple[int, int] | None = None) -> Tensor:
        """B×H×W×3 `uint8` to B×3×H×W `float32`."""
        margins = (0, 0, 0, 0) if padded is None else (0, padded[1] - images.shape[2], 0, padded[0] - images.shape[1])
        if self.window:  # EoMT's processor pads with black. The others pad after normalising.
            images, margins = torch.nn.functional.pad(images, (0, 0, *margins)), (0, 0, 0, 0)
        mean, std = upload(torch.tensor([self.mean, self.std]), images.device)
        pixels = ((images.float() / 255 - mean) / std).permute(0, 3, 1, 2)
        return pixels if padded is None else torch.nn.functional.pad(pixels, margins)


def mask_values_of(processor: JsonObject | None) -> MaskValues:
    stored = processor or {}
    if stored.get("do_reduce_labels", stored.get("reduce_labels")):  # `ignore_index` is then what 0 becomes.
        return MaskValues(first_id=1)
    return MaskValues(void=void if isinstance(void := stored.get("ignore_index"), int) else VOID)


def processor_entries(values: MaskValues) -> JsonObject:
    """What `mask_values_of` reads."""
    return {} if values == PLAIN_MASKS else {"do_reduce_labels": bool(values.first_id), "ignore_index": values.void}


def model_inputs(model: PreTrainedModel, pixel_values: Tensor) -> dict[str, Any]:
    """The keyword arguments of a forward pass."""
    inputs: dict[str, Any] = {"pixel_values": pixel_values}
    if model.config.model_type == "oneformer":
        tokens = [*SEMANTIC_TASK, *[0] * model.config.task_seq_len][: model.config.task_seq_len]
        inputs["task_inputs"] = upload(torch.tensor([tokens]), pixel_values.device).expand(len(pixel_values), -1)
    return inputs
