"""Dividing footage into chunks that are searched, stored and resumed on their own."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import accumulate
from pathlib import Path

from tqdm import tqdm

from rba.errors import RbaError
from rba.footage.inputs import Source
from rba.footage.search.plans import Plan, Segment
from rba.footage.search.succession import Probe, probe, successions
from rba.footage.tally import Tally
from rba.inference.runtime.processes import Processes

# Long enough to tell what is fixed to the camera, and short enough to keep in memory.
CHUNK_SECONDS = 30
CHUNK_SAMPLES = (30, 120)
# A photo is scored in full, which takes about as long as this many samples.
PHOTO_COST = 4

Job = tuple[Plan, int]


def _plan(files: Sequence[Probe], every: float, follows: str | None) -> Plan:
    *starts, duration = accumulate((each.duration for each in files), initial=0.0)
    segments = (Segment(x.source, x.signature, start, x.duration) for x, start in zip(files, starts, strict=True))
    every = max(every, files[0].period)
    samples = max(1, math.ceil(duration / every - 1e-6))
    most = min(max(CHUNK_SECONDS / every, CHUNK_SAMPLES[0]), CHUNK_SAMPLES[1])
    area = max((each.area for each in files), key=lambda area: math.prod(area.shape))
    return Plan(tuple(segments), samples, math.ceil(samples / most), area, follows)


def _plans(files: Sequence[Probe], every: float, follows: str | None) -> Iterator[Plan]:
    """Short files share a plan, to fill a chunk. A long one has its own, so that an edit to it undoes no other work."""
    first = 0
    for stop in range(1, len(files) + 1):
        taken, left = (sum(each.duration for each in some) for some in (files[first:stop], files[stop:]))
        if stop == len(files) or min(taken, left) >= CHUNK_SECONDS / 2:
            yield (plan := _plan(files[first:stop], every, follows))
            first, follows = stop, plan.identity


def new_plans(
    sources: Sequence[Source], earlier: Sequence[Plan], every: float, processes: Processes, tally: Tally
) -> list[Plan]:
    """For the sources that have none. The processes share the opening, since some formats must be read through."""
    planned = {segment.source for plan in earlier for segment in plan.segments}
    photos, probes = [], []
    for source in tqdm(processes.share(sources), "Opening", unit="file", delay=2, disable=not processes.is_first):
        with tally.failing(source.location):
            for stream in (each for each in source.streams() if each not in planned):
                with tally.failing(source.location):
                    if stream.is_video:
                        probes.append(probe(stream))
                    else:
                        photos.append(Plan((Segment(stream, stream.signature()),)))
    probes = [each for share in processes.gather(probes) for each in share]
    if not processes.is_first:
        return photos
    ends = _open_ends(earlier, {Path(each.source.location).parent for each in probes})
    runs = [(run[1:], ends[run[0]]) if run[0] in ends else (run, None) for run in successions(probes, list(ends))]
    return photos + [plan for files, follows in runs for plan in _plans(files, every, follows)]


def _open_ends(plans: Sequence[Plan], folders: set[Path]) -> dict[Probe, str]:
    """The last file of each recording in these folders, which a new file may continue, and its plan's identity."""
    followed, ends = {plan.follows for plan in plans}, {}
    for plan in plans:
        last = plan.segments[-1]
        if not plan.is_photo and plan.identity not in followed and Path(last.source.location).parent in folders:
            with suppress(RbaError):  # It may be gone by now.
                if last.source.signature() == last.signature:
                    ends[probe(last.source)] = plan.identity
    return ends


def cost_of(job: Job) -> int:
    plan, chunk = job
    return PHOTO_COST if plan.is_photo else len(plan.times(chunk))


def own_jobs(jobs: Sequence[Job], processes: Processes) -> list[Job]:
    """An even share in one run, so that a process reads on through a video."""
    total, before, own = sum(map(cost_of, jobs)), 0, []
    for job in jobs:
        if (2 * before + cost_of(job)) * processes.count // (2 * total) == processes.rank:
            own.append(job)
        before += cost_of(job)
    return own
