"""Standing in for a frozen stage with its cached output."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def replaying(stage: Any, answer: Callable[..., Any]) -> Iterator[None]:
    """Make `stage` call `answer` instead of running, so that the rest of a model runs unchanged."""
    stage.forward = answer
    try:
        yield
    finally:
        del stage.forward
