"""A whole search: planning, sharing out and resuming its chunks."""

import logging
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
from rba.footage.inputs import Source, numbered_series
from rba.footage.output_folder import model_settings
from rba.footage.search.defaults import EVERY, SCREEN_PIXELS
from rba.footage.search.detection.chunks import VideoSearch, search_photo
from rba.footage.search.detection.detector import Detector
from rba.footage.search.detection.pictures import PictureWriter
from rba.footage.search.events import Event
from rba.footage.search.folder import SearchFolder
from rba.footage.search.planning import Job, cost_of, new_plans, own_jobs
from rba.footage.search.plans import Plan
from rba.footage.search.summaries import Findings, gather_findings, write_findings
from rba.footage.tally import Tally
from rba.inference.runtime.devices import AUTO
from rba.inference.runtime.launching import segmenter_for_all
from rba.inference.runtime.processes import Processes
from rba.inference.segmenter import AnomalySegmenter
from rba.media.borders import PictureArea, find_picture
from rba.media.images import load_image
from rba.models.fast.heap import release_freed_memory
from rba.utils.files import PathLike

BAR = "{l_bar}{bar}| {elapsed} gone, {remaining} left{postfix}"
# Frames are timed to the millisecond.
MOST_FPS = 500
# So many numbered images may be a recording.
LEAST_SERIES = 4

logger = logging.getLogger(__name__)


def _hint_at_fps(sources: Sequence[Source]) -> None:
    series = numbered_series(source.location for source in sources)
    pattern, files = max(series.items(), key=lambda each: len(each[1]), default=(None, []))
    if len(files) >= LEAST_SERIES:
        logger.warning(
            "The %d images %s are searched as separate photos. If they are the frames of one recording, "
            "pass --fps with their rate, and --overwrite, so that each thing is one event.",
            len(files),
            pattern,
        )


def _search_photos(detector: Detector, folder: SearchFolder, jobs: Sequence[Job], tally: Tally, bar: tqdm) -> None:
    def readable() -> Iterator[tuple[Plan, PictureArea, np.ndarray]]:
        for job in jobs:
            with tally.failing(job[0].source.location):
                area = find_picture([image := load_image(job[0].source.location)])
                yield job[0], area, area.cut(image)
            bar.update(cost_of(job))

    for batch in detector.segmenter.batches(readable(), lambda photo: photo[2]):
        with tally.failing(*(plan.source.location for plan, _, _ in batch)):
            for (plan, area, image), look in zip(batch, detector.looks([x[2] for x in batch], None), strict=True):
                writer = PictureWriter(folder.path, folder.picture_stem(plan, 0), area)
                folder.write_chunk(plan, 0, search_photo(detector, image, look.within(area), writer))


def _search_video(detector: Detector, folder: SearchFolder, plan: Plan, numbers: Iterable[int], bar: tqdm) -> None:
    with VideoSearch(detector, plan) as video:
        for number in numbers:
            chunk = video.search(number, folder.path, folder.picture_stem(plan, number), bar.update)
            folder.write_chunk(plan, number, chunk)
            release_freed_memory()


def _work(detector: Detector, folder: SearchFolder, jobs: Sequence[Job], tally: Tally, shown: bool) -> None:
    # Close looks come in bursts, so the time left goes by the mean pace.
    with tqdm(
        None, "Searching", sum(map(cost_of, jobs)), disable=not (shown and jobs), bar_format=BAR, smoothing=0
    ) as bar:
        _search_photos(detector, folder, [job for job in jobs if job[0].is_photo], tally, bar)
        for plan, group in groupby((job for job in jobs if not job[0].is_photo), lambda job: job[0]):
            own, before = list(group), bar.n
            with tally.failing(*plan.locations):
                _search_video(detector, folder, plan, (number for _, number in own), bar)
            bar.update(before + sum(map(cost_of, own)) - bar.n)


def run_search(
    segmenter: AnomalySegmenter,
    inputs: Sequence[str],
    out: Path,
    every: float,
    screen_pixels: int,
    overwrite: bool,
    fps: float | None = None,
) -> Findings:
    """Search what is not yet in `out`, and give every process the findings of all that is there."""
    if not 0 < every < math.inf:
        raise RbaError(f"every must be a number of seconds above 0, not {every}.")
    if screen_pixels < 1:
        raise RbaError(f"screen_pixels must be positive, not {screen_pixels}.")
    if fps is not None and not 0 < fps <= MOST_FPS:
        raise RbaError(f"fps must be a number of frames a second above 0 and up to {MOST_FPS}, not {fps}.")
    processes = Processes.current()
    folder = SearchFolder(out, model_settings(segmenter) | {"every": every, "screen_pixels": screen_pixels, "fps": fps})
    sources, tally = folder.start(inputs, overwrite, processes)
    if processes.is_first and not fps:
        _hint_at_fps(sources)
    for plan in new_plans(sources, folder.plans(), every, processes, tally):
        folder.write_plan(plan)
    processes.gather(None)
    plans = [plan for plan in folder.plans() if not tally.given.isdisjoint(plan.locations)]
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
    fps: float | None = None,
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
        fps: Take each series of numbered images as one recording, at this many frames a second.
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
        findings = run_search(model, texts, folder, every, screen_pixels, overwrite, fps)
    if not findings.videos and not findings.photos:
        raise RbaError(next(iter(findings.tally.failed.values())))
    if out is None:
        for event in findings.events:
            event["pictures"] = dict.fromkeys(event["pictures"])
    return findings.events
