"""A sheet of training samples beside their labels."""

import colorsys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from rba.data.labels import ORDINARY, OUTLIER, VOID
from rba.data.samples import Sample, Samples
from rba.errors import RbaError
from rba.files import atomic_path

COLUMNS, ROWS = 3, 4
TILE_WIDTH = 300
SAMPLES_TRIED = 400
LEGEND_CELL = (150, 22)
SPECIAL = {
    OUTLIER: ("outlier", (255, 0, 0)),
    ORDINARY: ("ordinary", (225, 225, 225)),
    VOID: ("void", (0, 0, 0)),
}


def _palette() -> np.ndarray:
    """Muted colours without red, which is the outliers' alone."""
    hues = 0.1 + 0.75 * (np.arange(256) * 0.618 % 1)
    palette = [colorsys.hsv_to_rgb(hue, 0.55, 140 + 45 * (index % 3)) for index, hue in enumerate(hues)]
    for label, (_, colour) in SPECIAL.items():
        palette[label] = colour
    return np.array(palette).astype(np.uint8)


def _choose(samples: Samples) -> list[Sample]:
    """The run's own first samples, with those that hold outliers in front, since they may be rare."""
    wanted = COLUMNS * ROWS
    mixed: list[Sample] = []
    plain: list[Sample] = []
    for number in range(SAMPLES_TRIED if samples.pool.outliers else wanted):
        sample = samples[number]
        if (sample[1] == OUTLIER).any():
            mixed.append(sample)
        elif len(plain) < wanted:
            plain.append(sample)
        if len(mixed) >= wanted - COLUMNS and len(mixed) + len(plain) >= wanted:
            break
    return (mixed + plain)[:wanted]


def write_preview(samples: Samples, class_names: Sequence[str], path: Path) -> None:
    if path.suffix.lower() not in (".png", ".jpg", ".jpeg", ".webp"):
        raise RbaError(f"The preview {path} needs a picture's extension. End its name in .png or .jpg.")
    palette, chosen = _palette(), _choose(samples)
    tile = TILE_WIDTH, max(1, round(TILE_WIDTH * samples.crop[0] / samples.crop[1]))
    cell = 2 * tile[0] + 8, tile[1] + 8
    shown = np.unique([labels for _, labels in chosen]).tolist()
    per_row = COLUMNS * cell[0] // LEGEND_CELL[0]
    legend_height = (len(shown) // per_row + 1) * LEGEND_CELL[1]
    sheet = Image.new("RGB", (COLUMNS * cell[0], ROWS * cell[1] + legend_height), "white")
    for index, (image, labels) in enumerate(chosen):
        left, top = index % COLUMNS * cell[0], index // COLUMNS * cell[1]
        sheet.paste(Image.fromarray(image).resize(tile), (left, top))
        sheet.paste(Image.fromarray(palette[labels]).resize(tile, Image.Resampling.NEAREST), (left + tile[0], top))
    draw, font = ImageDraw.Draw(sheet), ImageFont.load_default(14)
    for index, label in enumerate(shown):
        left, top = 4 + index % per_row * LEGEND_CELL[0], ROWS * cell[1] + index // per_row * LEGEND_CELL[1]
        draw.rectangle((left, top, left + 15, top + 15), tuple(palette[label].tolist()), "grey")
        draw.text(
            (left + 20, top),
            SPECIAL[label][0] if label in SPECIAL else class_names[label][:18],
            "black",
            font,
        )
    with atomic_path(path) as scratch:
        sheet.save(scratch)
