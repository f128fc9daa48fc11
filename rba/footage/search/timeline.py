"""Where each plan lies in its recording."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from rba.footage.search.detections import Detection
from rba.footage.search.plans import Plan, Segment
from rba.footage.search.records import Tracklet


@dataclass(frozen=True, eq=False)
class Placed:
    """A plan that begins `offset` seconds into the recording whose first plan has the identity `recording`."""

    plan: Plan
    recording: str
    offset: float


@dataclass(frozen=True, eq=False)
class Found:
    """A tracklet, and where it was found."""

    place: Placed
    tracklet: Tracklet

    @property
    def plan(self) -> Plan:
        return self.place.plan

    @cached_property
    def path(self) -> list[Detection]:
        """Its detections, timed from the start of the recording."""
        return [replace(each, time=each.time + self.place.offset) for each in self.tracklet.detections]

    def in_file(self, time: float) -> tuple[Segment, float]:
        """From a time in the plan to a file, and the time in it."""
        segment = self.plan.segment_at(time)
        return segment, max(0.0, round(time - segment.start, 3))


def place_plans(plans: Sequence[Plan]) -> dict[Plan, Placed]:
    identities = {plan.identity for plan in plans}
    following = {plan.follows: plan for plan in plans if plan.follows in identities}
    placed = {plan: Placed(plan, plan.identity, 0.0) for plan in plans}
    for plan in (plan for plan in plans if plan.follows not in identities):
        while later := following.get(plan.identity):
            placed[later] = Placed(later, placed[plan].recording, placed[plan].offset + plan.duration)
            plan = later
    return placed
