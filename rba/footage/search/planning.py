"""Dividing footage into chunks that are searched, stored and resumed on their own."""

import math
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from rba.footage.inputs import Source
from rba.footage.search.records import Plan
from rba.inference.runtime.processes import Processes
from rba.media.video import VideoReader

# Long enough to tell what is fixed to the camera, and short enough to keep in memory.
CHUNK_SECONDS = 30
CHUNK_SAMPLES = (30, 120)
# A photo is scored in full, which takes about as long as this many samples.
PHOTO_COST = 3

Job = tuple[Plan, int]


def plan_for(source: Source, every: float) -> Plan:
    signature = source.signature()
    if not source.is_video:
        return Plan(source, signature)
    with closing(VideoReader(Path(source.location), source.stream)) as reader:
        duration, every = reader.duration(), max(every, reader.period)
    samples = max(1, math.ceil(duration / every - 1e-6))
    most = min(max(CHUNK_SECONDS / every, CHUNK_SAMPLES[0]), CHUNK_SAMPLES[1])
    return Plan(source, signature, duration, samples, math.ceil(samples / most))


def cost_of(job: Job) -> int:
    plan, chunk = job
    return PHOTO_COST if plan.duration is None else len(plan.times(chunk))


def own_jobs(jobs: Sequence[Job], processes: Processes) -> list[Job]:
    """An even share in one run, so that a process reads on through a video."""
    total, before, own = sum(map(cost_of, jobs)), 0, []
    for job in jobs:
        if (2 * before + cost_of(job)) * processes.count // (2 * total) == processes.rank:
            own.append(job)
        before += cost_of(job)
    return own
