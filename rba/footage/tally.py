"""What became of each file of a run, so that none is left out without a word."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from rba.errors import RbaError

NAMED_IN_LOG = 5

logger = logging.getLogger(__name__)


@dataclass
class Tally:
    """Each file is known by its location.

    Attributes:
        given: The images and videos among the inputs.
        skipped: The other files, and hidden folders.
        advice: For the skipped files that hold frames all the same, how to get at them.
        failed: For what could not be read at all, the reason.
        damaged: For a video that was read in part, where it is damaged.
    """

    given: set[str] = field(default_factory=set)
    skipped: set[str] = field(default_factory=set)
    advice: dict[str, str] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)
    damaged: dict[str, str] = field(default_factory=dict)

    def fail(self, location: str, error: RbaError) -> None:
        self.failed[location] = str(error) if location in str(error) else f"{location}: {error}"
        logger.error("%s", self.failed[location])

    @contextmanager
    def failing(self, *locations: str) -> Iterator[None]:
        """An error in the block is noted against these files, and the run goes on."""
        try:
            yield
        except RbaError as error:
            for location in locations:
                self.fail(location, error)

    def merge(self, other: "Tally") -> None:
        self.failed |= other.failed
        self.damaged |= other.damaged

    def warn(self) -> None:
        for line in (*sorted(self.damaged.values()), *sorted(self.advice.values())[:NAMED_IN_LOG]):
            logger.warning("%s", line)
        if names := sorted(self.skipped - self.advice.keys()):
            more = f" and {len(names) - NAMED_IN_LOG} more, which the report lists" if names[NAMED_IN_LOG:] else ""
            logger.warning(
                "Skipped as hidden, or as no image or video by name: %s%s. To try one, give its own path.",
                ", ".join(names[:NAMED_IN_LOG]),
                more,
            )

    def summary(self) -> str:
        partly = len(self.damaged.keys() - self.failed.keys())
        scored = len(self.given - self.failed.keys()) - partly
        damaged = f"{len(self.failed) + partly} damaged" + (f" ({partly} of them scored in part)" if partly else "")
        return f"Files: {scored} scored, {len(self.skipped)} skipped, {damaged}."

    def lists(self) -> dict[str, list[str]]:
        """For a report: the lines under each heading that has any."""
        lists: dict[str, Iterable[str]] = {
            "could not be read": self.failed.values(),
            "could be read only in part": self.damaged.values(),
            "skipped": [self.advice.get(location, location) for location in self.skipped],
        }
        return {heading: sorted(lines) for heading, lines in lists.items() if lines}
