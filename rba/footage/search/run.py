"""A whole search: planning, sharing out and resuming its chunks."""

import math
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from pathlib import Path

import numpy as np
from tqdm import tqdm

from rba.data.outputs import SEARCH
from rba.errors import RbaError
from rba.footage.inputs import Source
from rba.footage.output_folder import model_settings
from rba.footage.search.defaults import EVERY, SCREEN_PIXELS
from rba.footage.search.detection.chunks import VideoSearch, search_photo
from rba.footage.search.detection.detector import Detector
from rba.footage.search.detection.pictures import PictureWriter
from rba.footage.search.events import Event
from rba.footage.search.folder import SearchFolder
from rba.footage.search.planning import Job, cost_of, own_jobs, plan_for
from rba.footage.search.records import Plan
from rba.footage.search.summaries import Findings, gather_findings, write_findings
from rba.footage.tally import Tally
from rba.inference.runtime.devices import AUTO
from rba.inference.runtime.launching import segmenter_for_all
from rba.inference.runtime.processes import Processes
from rba.inference.segmenter import AnomalySegmenter
from rba.media.images import load_image
from rba.utils.files import PathLike

BAR = "{l_bar}{bar}| {elapsed} gone, {remaining} left{postfix}"


def _write_plans(sources: Sequence[Source], folder: SearchFolder, processes: Processes, tally: Tally) -> None:
    """For the sources that have none. Some formats must be read through to learn their length."""
    planned = {plan.source for plan in folder.plans()}
    for source in tqdm(processes.share(sources), "Opening", unit="file", delay=2, disable=not processes.is_first):
        try:
            streams = source.streams()
        except RbaError as error:
            tally.fail(source.location, error)
            continue
        for stream in set(streams) - planned:
            try:
                folder.write_plan(plan_for(stream, folder.settings["every"]))
            except RbaError as error:
                tally.fail(source.location, error)


def _search_photos(detector: Detector, folder: SearchFolder, jobs: Sequence[Job], tally: Tally, bar: tqdm) -> None:
    def readable() -> Iterator[tuple[Plan, np.ndarray]]:
        for job in jobs:
            plan = job[0]
            try:
                yield plan, load_image(plan.source.location)
            except RbaError as error:
                tally.fail(plan.source.location, error)
            bar.update(cost_of(job))

    for batch in detector.segmenter.batches(readable(), lambda pair: pair[1]):
        try:
            for (plan, image), look in zip(batch, detector.looks([image for _, image in batch], None), strict=True):
                writer = PictureWriter(folder.path, folder.picture_stem(plan, 0))
                folder.write_chunk(plan, 0, search_photo(detector, image, look, writer))
        except RbaError as error:
            for plan, _ in batch:
                tally.fail(plan.source.location, error)


def _search_video(detector: Detector, folder: SearchFolder, plan: Plan, numbers: Iterable[int], bar: tqdm) -> None:
    with VideoSearch(detector, plan) as video:
        for number in numbers:
            writer = PictureWriter(folder.path, folder.picture_stem(plan, number))
            folder.write_chunk(plan, number, video.search(number, writer, bar.update))


def _work(detector: Detector, folder: SearchFolder, jobs: Sequence[Job], tally: Tally, shown: bool) -> None:
    # Close looks come in bursts, so the time left goes by the mean pace.
    with tqdm(
        None, "Searching", sum(map(cost_of, jobs)), disable=not (shown and jobs), bar_format=BAR, smoothing=0
    ) as bar:
        _search_photos(detector, folder, [job for job in jobs if job[0].duration is None], tally, bar)
        for plan, group in groupby((job for job in jobs if job[0].duration is not None), lambda job: job[0]):
            own, before = list(group), bar.n
            try:
                _search_video(detector, folder, plan, (number for _, number in own), bar)
            except RbaError as error:
                tally.fail(plan.source.location, error)
            bar.update(before + sum(map(cost_of, own)) - bar.n)


def run_search(
    segmenter: AnomalySegmenter, inputs: Sequence[str], out: Path, every: float, screen_pixels: int, overwrite: bool
) -> Findings:
    """Search what is not yet in `out`, and give every process the findings of all that is there."""
    if not 0 < every < math.inf:
        raise RbaError(f"every must be a number of seconds above 0, not {every}.")
    if screen_pixels < 1:
        raise RbaError(f"screen_pixels must be positive, not {screen_pixels}.")
    processes = Processes.current()
    folder = SearchFolder(out, model_settings(segmenter) | {"every": every, "screen_pixels": screen_pixels})
    sources, tally = folder.start(inputs, overwrite, processes)
    _write_plans(sources, folder, processes, tally)
    processes.gather(None)
    plans = [plan for plan in folder.plans() if plan.source.location in tally.given]
    jobs = [(plan, number) for plan in plans for number in range(plan.chunks) if not folder.is_done(plan, number)]
    jobs = processes.gather(jobs)[0]  # All share out one list, though a network drive may show each another.
    detector = Detector(segmenter, folder.settings["threshold"], screen_pixels)
    _work(detector, folder, own_jobs(jobs, processes), tally, processes.is_first)
    tally, findings = processes.merge(tally), None
    if processes.is_first:
        findings = gather_findings(folder, tally)
        write_findings(folder, findings)
        tally.warn()
    first = processes.gather(findings)[0]
    assert first is not None
    return first


def search(
    inputs: PathLike | Iterable[PathLike],
    out: PathLike | None = None,
    *,
    model: AnomalySegmenter | PathLike | None = None,
    every: float = EVERY,
    screen_pixels: int = SCREEN_PIXELS,
    overwrite: bool = False,
) -> list[Event]:
    """Find the strange things in videos and photos, as `rba search` does.

    A file that cannot be read is logged as an error, and the rest are searched. If none can, that is raised.

    Args:
        inputs: Files, folders, globs, or URLs of photos.
        out: The folder for `events.jsonl` and the review page, in which a search also resumes. Without
            one nothing is kept, and the events have no pictures.
        model: A segmenter, or the name or folder of a model, which then runs at the precision `"auto"`.
        every: The most seconds between two screened frames.
        screen_pixels: Frames are scaled down to this area for screening.
        overwrite: Discard earlier results in `out`, instead of resuming.

    Returns:
        The lines of `events.jsonl`, strangest first.
    """
    texts = [os.fspath(each) for each in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    if not texts:
        raise RbaError("There are no inputs. Pass a video, a photo or a folder.")
    if out is None and Processes.current().count > 1:
        raise RbaError("Several processes need a folder that they share. Pass out.")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch if out is None else out).expanduser()
        if not isinstance(model, AnomalySegmenter):
            name = model or (None if overwrite else SEARCH.shipped_model(folder))
            model = segmenter_for_all(name, precision=(None if overwrite else SEARCH.precision(folder)) or AUTO)
        findings = run_search(model, texts, folder, every, screen_pixels, overwrite)
    if not findings.videos and not findings.photos:
        raise RbaError(next(iter(findings.tally.failed.values())))
    if out is None:
        for event in findings.events:
            event["pictures"] = dict.fromkeys(event["pictures"])
    return findings.events
