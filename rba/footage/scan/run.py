"""Scoring many files: reading, the model and writing overlap."""

import hashlib
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from tqdm import tqdm

from rba.footage.inputs import Source
from rba.footage.output_folder import model_settings
from rba.footage.scan.folder import Record, ScanFolder
from rba.footage.scan.summaries import write_summaries
from rba.footage.tally import Tally
from rba.inference.regions import class_ids
from rba.inference.result import Result
from rba.inference.runtime.processes import Processes
from rba.inference.segmenter import AnomalySegmenter
from rba.media.images import load_image, resize
from rba.media.prefetch import read_ahead
from rba.media.video import VideoReader, describe_damage
from rba.utils.cores import own_cores
from rba.utils.json_object import JsonObject

# A larger frame is written before the next is scored, so that only one is ever in memory. The main thread
# writes it, because the allocator would keep another thread's freed memory apart.
OVERLAP_PIXELS = 12_000_000
# Smaller frames are written side by side, as many as have that area together.
MOST_WRITERS = 8

ScanRegion = list[str] | list[int] | np.ndarray | None


@dataclass(frozen=True)
class ScanOptions:
    """`region` is class names, a box, or an H×W mask that is stretched to each frame."""

    region: ScanRegion = None
    min_area: int | None = None
    frame_step: int = 1
    maps: bool = True


@dataclass(frozen=True)
class _Frame:
    source: Source
    number: int | None
    time: float | None
    image: np.ndarray


def _settings(segmenter: AnomalySegmenter, options: ScanOptions) -> JsonObject:
    region: object = options.region
    if isinstance(region, np.ndarray):
        region = f"mask {hashlib.sha256(region.tobytes()).hexdigest()[:16]}"
    elif isinstance(region, list):
        class_ids([name for name in region if isinstance(name, str)], segmenter.class_names)
    return model_settings(segmenter) | {
        "region": region,
        "min_area": options.min_area,
        "frame_step": options.frame_step,
        "maps": options.maps,
    }


def _read_stream(source: Source, folder: ScanFolder, processes: Processes, tally: Tally) -> Iterator[_Frame]:
    step = folder.settings["frame_step"]
    with closing(VideoReader(Path(source.location), source.stream)) as reader:
        for number, frame in enumerate(reader):
            own = number % step == 0 and number // step % processes.count == processes.rank
            if own and not folder.is_done(source, number, frame):
                yield _Frame(source, number, frame.time, frame.pixels())
    if reader.damage:
        tally.damaged[source.location] = describe_damage(source.location, reader.damage)


def _read(
    sources: Sequence[Source], folder: ScanFolder, processes: Processes, tally: Tally, bar: tqdm
) -> Iterator[_Frame]:
    """The frames that fall to this process and are not done. Photos are dealt out, and each video's frames."""
    for index, source in enumerate(sources):
        with tally.failing(source.location):
            if source.is_video:
                for stream in source.streams():
                    yield from _read_stream(stream, folder, processes, tally)
            elif index % processes.count == processes.rank and not folder.is_done(source):
                yield _Frame(source, None, None, load_image(source.location))
        bar.update()


def scan(
    segmenter: AnomalySegmenter, inputs: Sequence[str], out: Path, options: ScanOptions, overwrite: bool = False
) -> tuple[list[Record], Tally]:
    """Score what is not yet in `out`. Returns all its records, on the first process, and each file's fate."""
    processes, folder = Processes.current(), ScanFolder(out, _settings(segmenter, options))
    sources, tally = folder.start(inputs, overwrite, processes)

    def write(frame: _Frame, result: Result) -> None:
        region = options.region
        if isinstance(region, np.ndarray):
            region = resize(region, (result.anomaly.shape[0], result.anomaly.shape[1]), nearest=True)
        threshold = folder.settings["threshold"]
        is_plain = not (result.anomaly > threshold).any()
        objects = [] if is_plain else result.objects(threshold, region=region, min_area=options.min_area)
        folder.write(frame.source, frame.number, frame.time, result, objects)

    writers = min(own_cores(), MOST_WRITERS)
    with (
        tqdm(desc="Scoring", total=len(sources), unit="file", disable=not processes.is_first) as bar,
        ThreadPoolExecutor(writers) as pool,
    ):
        writing: deque[Future[None]] = deque()
        frames = read_ahead(_read(sources, folder, processes, tally, bar))
        for batch in segmenter.batches(frames, lambda frame: frame.image):
            for frame, result in zip(batch, segmenter.score_batch([each.image for each in batch]), strict=True):
                room = min(writers, max(1, OVERLAP_PIXELS // result.anomaly.size))
                while len(writing) >= room:
                    writing.popleft().result()
                if result.anomaly.size > OVERLAP_PIXELS:
                    write(frame, result)
                else:
                    writing.append(pool.submit(write, frame, result))
                bar.set_postfix_str("" if frame.number is None else f"frame {frame.number}")
            del batch, frame, result
        for future in writing:
            future.result()
    tally = processes.merge(tally)
    tally.warn()
    return write_summaries(folder, tally) if processes.is_first else [], tally
