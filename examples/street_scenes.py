"""A plain `Dataset` for the two examples. Use your own in its place: `AnomalyMix` is one line of it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch.utils.data import Dataset

import rba

MEAN, STD = torch.tensor([0.485, 0.456, 0.406]), torch.tensor([0.229, 0.224, 0.225])


class StreetScenes(Dataset):
    def __init__(self, root: Path, mix: rba.AnomalyMix, crop: Sequence[int]) -> None:
        self.root, self.mix, self.crop = root, mix, crop
        self.images = sorted((root / "images").iterdir())

    def __len__(self) -> int:
        return len(self.images)

    def __getitem__(self, index: int) -> dict[str, torch.Tensor]:
        path = self.images[index]
        image, mask = self.mix(Image.open(path).convert("RGB"), Image.open(self.root / "masks" / f"{path.stem}.png"))

        # A random window at a scale from 0.5 to 2, mirrored half of the time. The paper also jitters the colours.
        (height, width), (scale, down, across, mirror) = self.crop, torch.rand(4).tolist()
        scale = max(0.5 + 1.5 * scale, height / mask.shape[0], width / mask.shape[1])
        rows, columns = min(height / scale, mask.shape[0]), min(width / scale, mask.shape[1])
        top, left = down * (mask.shape[0] - rows), across * (mask.shape[1] - columns)
        box = left, top, left + columns, top + rows
        image = np.array(Image.fromarray(image).resize((width, height), Image.Resampling.BILINEAR, box))
        mask = np.array(Image.fromarray(mask).resize((width, height), Image.Resampling.NEAREST, box))
        if mirror < 0.5:
            image, mask = image[:, ::-1].copy(), mask[:, ::-1].copy()

        pixel_values = (torch.from_numpy(image) / 255 - MEAN) / STD
        return {"pixel_values": pixel_values.permute(2, 0, 1), "labels": torch.from_numpy(mask)}
