"""The scorer interface and the registry of scorers."""

import logging
import math
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from rba.errors import RbaError
from rba.scoring.inputs import MapSize, MaskOutputs, as_outputs, as_size, one_image
from rba.scoring.resample import Resampler
from rba.scoring.squares import is_from_eomt, refuse_unexplained_square, squares_by_photo, stitch
from rba.scoring.votes import Votes
from rba.utils.registry import Registry

logger = logging.getLogger(__name__)


class Scorer:
    """Turns a mask classifier's output into an anomaly map. Subclasses implement `score`.

    Attributes:
        pointwise: Set it if a pixel's score depends on that pixel's votes alone. `score` then
            receives strips of rows, which is faster and needs little memory.
    """

    pointwise: ClassVar[bool] = False

    def score(self, votes: Votes) -> Tensor:
        """B×H×W; higher is more anomalous."""
        raise NotImplementedError(f"{type(self).__name__} must implement score(votes).")

    def __call__(
        self, outputs: MaskOutputs, size: MapSize | None = None, *, padded_size: Sequence[float] | None = None
    ) -> Tensor:
        """Score a batch.

        Args:
            outputs: Has `class_queries_logits` (B×Q×(K+1)) and `masks_queries_logits` (B×Q×h×w), or is a
                tuple that starts with them. They may be NumPy arrays.
            size: (H, W) of the result. The default is the masks' own size. The squares into which EoMT's
                processor has cut a photo are joined to one map of this size.
            padded_size: If the input was padded at the bottom and right, its size with the padding,
                in the same pixels as `size`. The padding is cropped away.

        Returns:
            B×H×W on the input's device, in `float32` (`float64` for `float64` logits).
        """
        outputs = as_outputs(outputs)
        if size is not None and (photos := squares_by_photo(outputs)):
            return torch.stack(self.per_image(outputs, [_whole_size(size, len(photos))] * len(photos)))
        votes = Votes.from_outputs(outputs, size, padded_size)
        if padded_size is None:
            refuse_unexplained_square(outputs, votes.resampler.source, votes.size)
            _warn_if_turned(votes.resampler.source, votes.size)
        return self._score_whole(votes)

    def per_image(
        self, outputs: MaskOutputs, sizes: Sequence[Sequence[int]], pixel_mask: Tensor | None = None
    ) -> list[Tensor]:
        """Score a batch that an image processor has resized, and padded to its largest image.

        Args:
            outputs: The model's output for the batch.
            sizes: (H, W) of each image's result.
            pixel_mask: The processor's B×H×W, which is 0 on the padding. EoMT's has none, and needs none.

        Returns:
            An H×W map for each image, without its padding.
        """
        outputs = as_outputs(outputs)
        photos = squares_by_photo(outputs)
        count, wanted = len(photos or Votes.from_outputs(outputs).class_probs), [_whole_size(each, 1) for each in sizes]
        if photos and len(wanted) == count:
            return [stitch(self, outputs, *photo) for photo in zip(photos, wanted, strict=True)]
        if pixel_mask is None and is_from_eomt(outputs) and len(wanted) == count:
            return [self(one_image(outputs, n), size, padded_size=[max(size)] * 2)[0] for n, size in enumerate(wanted)]
        pixel_mask = torch.as_tensor(() if pixel_mask is None else pixel_mask)
        if pixel_mask.ndim != 3 or not count == len(wanted) == len(pixel_mask) or not pixel_mask[:, 0, 0].all():
            raise RbaError(f"Give a size for each of the {count} images, and the processor's pixel_mask for them.")
        maps = []
        for index, (size, mask) in enumerate(zip(wanted, pixel_mask, strict=True)):
            shares = float(mask[:, 0].count_nonzero()) / mask.shape[0], float(mask[0].count_nonzero()) / mask.shape[1]
            padded = [side / share for side, share in zip(size, shares, strict=False)]
            maps.append(self(one_image(outputs, index), size, padded_size=padded)[0])
        return maps

    def _score_whole(self, votes: Votes) -> Tensor:
        if not self.pointwise:
            return self.score(votes)
        if torch.is_grad_enabled() and (votes.mask_logits.requires_grad or votes.class_probs.requires_grad):
            return torch.cat([self.score(strip) for strip in votes.strips()], dim=1)
        # Filling one tensor lets each strip reuse the memory of the last.
        scores = votes.class_probs.new_empty(len(votes.class_probs), *votes.size)
        for strip in votes.strips():
            scores[:, strip.rows] = self.score(strip)
        return scores

    def score_range(self, num_classes: int) -> tuple[float, float]:
        """The ends of the colour scale: the scores of a surely known and of a wholly rejected pixel."""
        class_logits = torch.zeros(1, 1, num_classes + 1)
        class_logits[..., 0] = 30
        mask_logits = torch.tensor([30.0, -30.0]).repeat_interleave(16).expand(1, 1, 32, 32)
        outputs = SimpleNamespace(class_queries_logits=class_logits, masks_queries_logits=mask_logits)
        try:
            known, rejected = self(outputs)[0, 16, [4, 27]].tolist()
        except (RbaError, AttributeError, KeyError, RuntimeError):  # It needs more than these two tensors.
            return 0.0, 1.0
        return (known, rejected) if -math.inf < known < rejected < math.inf else (0.0, 1.0)

    def state_dict(self) -> dict[str, Tensor]:
        """What the scorer has learned. It is saved with the model."""
        return {}

    def load_state_dict(self, state: dict[str, Tensor]) -> None:
        """Restore what `state_dict` returned."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def _whole_size(given: object, count: int) -> tuple[int, int]:
    height, width = as_size(given, count)
    return int(height), int(width)


def _warn_if_turned(source: tuple[int, int], size: tuple[int, int]) -> None:
    shape, wanted = source[1] / source[0], size[1] / size[0]
    if max(shape, 1 / shape) > 1.25 and abs(shape * wanted - 1) < 0.1:
        logger.warning(
            "size is (height, width), and %s is the input's shape turned. PIL's size is (width, height).", size
        )


class FunctionScorer(Scorer):
    """Adapts a plain `function(outputs, size=(H, W))`."""

    def __init__(self, function: Callable[..., Tensor]) -> None:
        self.function = function

    def score(self, votes: Votes) -> Tensor:
        # The function knows nothing of padding, so it scores the padded frame.
        height, width = (round(side) for side in votes.resampler.padded)
        scores = self.function(votes.outputs, size=(height, width))
        if not isinstance(scores, Tensor) or scores.shape[1:] != (height, width):
            raise RbaError(f"The scorer {scorer_name(self)} must return a tensor B×H×W of the given size.")
        return Resampler((height, width), votes.size, votes.resampler.padded)(scores[:, None], votes.rows)[:, 0]


ScorerLike = str | Scorer | Callable[..., Tensor]
Registered = TypeVar("Registered")
SCORERS: Registry[Scorer | type[Scorer] | Callable[..., Tensor]] = Registry("scorer", "rba.scorers")


def register_scorer(name: str) -> Callable[[Registered], Registered]:
    """A decorator that makes a `Scorer` subclass, or a `function(outputs, size)`, available by name."""
    return SCORERS.register(name)


def as_scorer(scorer: ScorerLike) -> Scorer:
    """The `Scorer` for a name, a class, a function or a scorer."""
    found = SCORERS[scorer] if isinstance(scorer, str) else scorer
    found = found() if isinstance(found, type) else found
    if isinstance(found, Scorer):
        return found
    if not callable(found):
        raise RbaError(f"A scorer is a name, a Scorer or a function, not a {type(found).__name__}.")
    return FunctionScorer(found)


def scorer_name(scorer: Scorer) -> str:
    """The registered name, or else the name of the class or function."""
    inner = scorer.function if isinstance(scorer, FunctionScorer) else scorer
    return SCORERS.name_of(inner) or getattr(inner, "__name__", type(inner).__name__)
