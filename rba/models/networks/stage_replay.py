"""Standing in for a frozen stage with its cached output."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from torch import nn
from transformers.utils import ModelOutput

StageOutput: TypeAlias = ModelOutput


@contextmanager
def replaying(stage: nn.Module, answer: Callable[..., StageOutput]) -> Iterator[None]:
    """Make `stage` call `answer` instead of running, so that the rest of a model runs unchanged."""
    stage.forward = answer
    try:
        yield
    finally:
        del stage.forward
