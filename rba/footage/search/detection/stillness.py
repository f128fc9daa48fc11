"""Before a car that stands still, only what has changed needs another look."""

import numpy as np

from rba.media.images import resize, size_within

# Pictures are compared at this longer side, where a camera's shake is within a pixel.
SIDE = 320
# In levels of a channel. Noise and compression stay below it.
CHANGE = 10
# Rows in this share at the top and the bottom are not compared, since a burnt-in clock changes all the time.
CLOCK_ROWS = 0.1
# The picture has this many columns. A look takes in one more on each side of a change, and at least so many.
COLUMNS, LEAST_COLUMNS = 12, 5
# A narrower picture has too few of the model's patches to part it.
LEAST_WIDTH = 96
# After this many samples, all is screened again, whatever the comparison may have missed.
REFRESH = 10


def _lies_outside(picture: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Whether a pixel is unlike all nine around it in the other picture."""
    low = high = np.pad(other, ((1, 1), (1, 1), (0, 0)), "edge")
    low, high = np.minimum.reduce([low[:-2], low[1:-1], low[2:]]), np.maximum.reduce([high[:-2], high[1:-1], high[2:]])
    low = np.minimum.reduce([low[:, :-2], low[:, 1:-1], low[:, 2:]])
    high = np.maximum.reduce([high[:, :-2], high[:, 1:-1], high[:, 2:]])
    return np.maximum(low - picture, picture - high) > CHANGE


class ChangeDetector:
    """Remembers each column as it was when it was last screened, so that slow changes add up."""

    def __init__(self) -> None:
        self._screened = np.zeros((0, 0, 3), np.int16)
        self._age = REFRESH

    def changed(self, image: np.ndarray) -> range:
        """The columns to screen, out of `COLUMNS`. It takes for granted that they are."""
        height, width = size_within(image.shape[:2], SIDE)
        margin = int(CLOCK_ROWS * height)
        now, self._age = resize(image, (height, width))[margin : height - margin].astype(np.int16), self._age + 1
        columns = range(COLUMNS)
        if self._age < REFRESH and width >= LEAST_WIDTH:
            differs = (_lies_outside(now, self._screened) | _lies_outside(self._screened, now)).any((0, 2))
            if not len(found := np.flatnonzero(differs) * COLUMNS // width):
                return range(0)
            count = max(LEAST_COLUMNS, int(found[-1] - found[0]) + 3)
            first = min(max(0, int(found[0] + found[-1] + 1 - count) // 2), COLUMNS - count)
            columns = range(first, first + count) if count < COLUMNS - 2 else columns
        if len(columns) == COLUMNS:
            self._screened, self._age = now, 0
        else:
            inner = share_of(trusted(columns), width)
            self._screened[:, inner] = now[:, inner]
        return columns


def trusted(columns: range) -> range:
    """A look sees only a part of what its edges cut, so its outer columns are context, unless the frame ends there."""
    return range(columns.start + (columns.start > 0), columns.stop - (columns.stop < COLUMNS))


def share_of(columns: range, width: int) -> slice:
    return slice(round(columns.start * width / COLUMNS), round(columns.stop * width / COLUMNS))
