"""Screening spends its pixels on the rows near the horizon, where small things stand.

The sky, the near road and the bonnet are squeezed, not cut off. So the model keeps its context, and whatever
is large or near is still seen there.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rba.footage.search.detection.detector import Look
from rba.media.borders import longest_run

# At these distances below the horizon, as shares of the frame's height, rows keep these shares of their height.
# A thing on the road grows in step with its distance below the horizon, so it keeps about as many rows.
BELOW_HORIZON, KEPT = (-0.15, -0.07, 0.12, 0.25), (0.2, 1, 1, 0.4)
# Of the rows below the last ground, which show the bonnet.
KEPT_OF_BONNET = 0.2
# A row shows ground if it has this share of it.
LEAST_GROUND = 0.02
# A lorry may hide the road's far end, so the horizon is taken to lie no lower.
LOWEST_HORIZON = 0.6
# A smaller picture costs little, and has no rows to spare.
LEAST_HEIGHT = 200
# The rows stay as they are until the horizon has moved this far, so that a place looks the same in each sample.
PLAY = 0.05


def ground_rows(look: Look, ground: Sequence[int]) -> tuple[float, float] | None:
    """The horizon and the bonnet's edge: where the ground begins and ends, as shares of the frame's height."""
    # The longest run, since a model may also take a mount in the sky for ground.
    rows = longest_run(np.isin(look.labels[:, ::4], ground).mean(1) > LEAST_GROUND)
    return (rows.start / len(look.labels), rows.stop / len(look.labels)) if rows.stop else None


@dataclass(frozen=True, eq=False)
class Squeeze:
    """`edges` has the position of each edge between the picture's rows in the squeezed picture."""

    horizon: float
    edges: np.ndarray

    @classmethod
    def around(cls, horizon: float, bonnet: float, height: int, multiple: int) -> "Squeeze":
        rows = (np.arange(height) + 0.5) / height
        kept = np.interp(rows - min(horizon, LOWEST_HORIZON), BELOW_HORIZON, KEPT)
        kept[rows > max(bonnet + PLAY, horizon + BELOW_HORIZON[-1])] = KEPT_OF_BONNET
        edges = np.concatenate([[0], kept.cumsum()])
        return cls(horizon, edges * max(1, round(edges[-1] / multiple)) * multiple / edges[-1])

    def hides(self, horizon: float) -> bool:
        """Whether this horizon lies in the squeezed sky."""
        return horizon < min(self.horizon, LOWEST_HORIZON) + (BELOW_HORIZON[0] + BELOW_HORIZON[1]) / 2

    def apply(self, image: np.ndarray) -> np.ndarray:
        """Each new row is the mean of what it covers."""
        old, height = np.arange(len(image) + 1), round(self.edges[-1])
        new = np.interp(np.arange(height + 1), self.edges, old)[:, None]
        weights = (np.minimum(new[1:], old[1:]) - np.maximum(new[:-1], old[:-1])).clip(0) / np.diff(new, axis=0)
        rows = sparse.csr_matrix(weights, dtype=np.float32) @ image.reshape(len(image), -1)
        return np.rint(rows).astype(np.uint8).reshape(height, -1, 3)

    def undo(self, look: Look) -> Look:
        height, stretch = len(self.edges) - 1, (len(self.edges) - 1) / self.edges[-1]

        def stretched(values: np.ndarray) -> np.ndarray:
            count = round(len(values) * stretch)
            middles = np.interp((np.arange(count) + 0.5) * height / count, np.arange(height + 1), self.edges)
            return values[(middles * len(values) / self.edges[-1]).astype(int)]

        return Look(stretched(look.scores), stretched(look.labels), stretched(look.features))
