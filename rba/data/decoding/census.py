"""One pass over all masks, on which their decoding, their names and the table of shares rest."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from tqdm import tqdm

from rba.data.decoding.frame import Frame, Placement
from rba.data.decoding.rasters import Swatch
from rba.data.decoding.values import Decoding
from rba.errors import RbaError
from rba.media.orientation import contrast_at_borders
from rba.media.prefetch import prefetch

FRAMES_COMPARED = 8
CLEARLY_BETTER = 1.25

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Census:
    """Each swatch's pixels, a mask that holds it, and whether any mask had to be turned."""

    pixels: Counter[Swatch] = field(default_factory=Counter)
    seen: dict[Swatch, str] = field(default_factory=dict)
    any_turned: bool = False

    def counts(self, decoding: Decoding) -> Counter[int]:
        counts: Counter[int] = Counter()
        for swatch, pixels in self.pixels.items():
            counts[decoding.value(swatch)] += pixels
        return counts

    def mask_with(self, value: int, decoding: Decoding) -> str:
        return next(origin for swatch, origin in self.seen.items() if decoding.value(swatch) == value)


def take_census(frames: Sequence[Frame], orientation: str) -> Census:
    pixels: Counter[Swatch] = Counter()
    seen: dict[Swatch, str] = {}
    placed: dict[Placement, list[Frame]] = {placement: [] for placement in Placement}
    masks = prefetch(lambda frame: frame.read_mask(orientation), frames, 2)
    for frame, mask in zip(frames, tqdm(masks, "Reading labels", len(frames), leave=False, delay=2), strict=True):
        pixels.update(mask.raster.counts())
        seen |= {swatch: frame.origin for swatch in mask.raster.swatches if swatch not in seen}
        placed[mask.placement].append(frame)
    if orientation == "auto" and (turned := placed[Placement.TURNED]):
        logger.warning(
            "Labels that have their photo's size from before its EXIF rotation are turned like it: %d, such as %s.",
            len(turned),
            turned[0].origin,
        )
    if orientation == "auto" and placed[Placement.UNSURE]:
        _check_orientation(placed[Placement.UNSURE])
    return Census(pixels, seen, bool(placed[Placement.TURNED] or placed[Placement.TAGGED]))


def _check_orientation(frames: Sequence[Frame]) -> None:
    """Sizes cannot tell whether these labels need their photo's rotation, but the photo's edges often can."""
    contrast = {"upright": 0.0, "stored": 0.0}
    for frame in frames[:: max(1, len(frames) // FRAMES_COMPARED)]:
        image = frame.read_image()
        for orientation in contrast:
            contrast[orientation] += contrast_at_borders(image, frame.stored_mask(orientation))
    doubt = f"The photo of {frames[0].origin} has an EXIF rotation, and its labels have none"
    if len(frames) > 1:
        doubt += f"; {len(frames)} frames are like that"
    if contrast["stored"] > CLEARLY_BETTER * contrast["upright"]:
        raise RbaError(
            f"{doubt}. They seem to be drawn on the pixels as stored: pass --label-orientation stored. "
            "If they were drawn on the upright photo, pass --label-orientation upright."
        )
    logger.warning("%s. They are taken as upright. If --preview disagrees, pass --label-orientation stored.", doubt)
