"""`rba search` against scoring frames: its cost, its memory and disk at ten times the length, and what it loses."""

import argparse
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from itertools import islice
from pathlib import Path

import av
import numpy as np
from common import in_fresh_process, memory_mb, reset_peak_memory

import rba
from rba.footage.search.detections import overlap
from rba.media.video import VideoReader, duration_of, read_video

SIZE, RATE = (720, 1280), 30
PARTS = ("cost", "loss", "length")
# The length is tried at this resolution and rate, and with this screening, to be quick.
LONG_SIZE, LONG_RATE, LONG_SCREEN = (180, 320), 5, 112 * 70


def clocked(work: Callable[[], object]) -> tuple[float, float]:
    """Seconds on the wall, and of the CPU."""
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - wall, time.process_time() - cpu


def reel(clips: list[Path], seconds: float | None, size: tuple[int, int], rate: int, path: Path) -> Path:
    """The clips' frames as a dashcam would write them: all once, or over and over for so many seconds."""

    def frames() -> Iterator[np.ndarray]:
        while True:
            for clip in clips:
                with closing(VideoReader(clip)) as reader:
                    yield from (frame.pixels(size) for frame in reader)
            if seconds is None:
                return

    with av.open(str(path), "w") as container:
        options = {"preset": "superfast", "crf": "20", "g": str(rate)}
        stream = container.add_stream("libx264", rate=rate, options=options)
        stream.height, stream.width = size
        for image in islice(frames(), seconds and round(seconds * rate)):
            container.mux(stream.encode(av.VideoFrame.from_ndarray(image, format="rgb24")))
        container.mux(stream.encode())
    return path


def megabytes(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e6


def cost(segmenter: rba.AnomalySegmenter, ordinary: list[Path], eventful: Path, scratch: Path) -> None:
    drive = reel(ordinary, None, SIZE, RATE, scratch / "ordinary.mp4")
    image = next(read_video(drive, lambda number: True))[2]
    one_frame = partial(rba.AnomalySegmenter.from_pretrained("rba-small", device="cpu"), image)
    segmenter(image[:256, :256])  # The first call sets up kernels.
    frames, searches = [clocked(one_frame)], {}
    for name, clip in (("ordinary", drive), ("eventful", eventful)):
        searches[name, duration_of(clip)] = clocked(partial(rba.search, clip, scratch / name, model=segmenter))
        frames.append(clocked(one_frame))
    frame_wall, frame_cpu = map(statistics.median, zip(*frames, strict=True))
    print(f"One 1280×720 frame of rba-small in float32: {frame_wall:.2f} s, {frame_cpu:.2f} s of CPU")
    for (name, seconds), (wall, cpu) in searches.items():
        events = len((scratch / name / "events.jsonl").read_text().splitlines())
        print(
            f"{name}, {seconds:.1f} s: a second costs {wall / seconds / frame_wall:.2f} of that frame "
            f"({cpu / seconds / frame_cpu:.2f} by CPU time) and {wall / seconds:.2f}× real time; "
            f"{events} events in {megabytes(scratch / name):.2f} MB"
        )


def loss(segmenter: rba.AnomalySegmenter, clip: Path, step: int) -> None:
    """An exact object is covered if an event has it: near its place at a nearby time, within the event's span."""
    events = rba.search(clip, model=segmenter)
    exact = [
        (at, found)
        for _, at, image in read_video(clip, lambda n: n % step == 0)
        for found in segmenter(image).objects()
    ]

    def is_covered(at: float, found: rba.UnknownObject) -> bool:
        for event in (event for event in events if event["start"] <= at <= event["end"]):
            times, boxes = zip(*((each["time"], each["box"]) for each in event["sightings"]), strict=True)
            x0, y0, x1, y1 = (np.interp(at, times, side) for side in zip(*boxes, strict=True))
            reach = max(x1 - x0, y1 - y0)  # The camera jolts between two samples.
            if overlap((x0 - reach, y0 - reach, x1 + reach, y1 + reach), found.box) > 0:
                return True
        return False

    covered = np.array([is_covered(*each) for each in exact])
    areas = np.array([found.area for _, found in exact])
    print(f"Exact scoring of one frame in {step} finds {len(exact)} objects, and {len(events)} events cover", end=" ")
    print(f"{covered.sum()} of them, with {areas[covered].sum() / areas.sum():.1%} of their pixels.")
    print(f"The others have {sorted(areas[~covered].tolist())} pixels.")


def _long_search(model: str | None, clips: list[Path], scratch: Path) -> list[tuple[float, float, int]]:
    segmenter, figures = rba.AnomalySegmenter.from_pretrained(model, device="cpu"), []
    for clip in clips:
        reset_peak_memory()
        events = rba.search(clip, scratch / clip.stem, model=segmenter, screen_pixels=LONG_SCREEN)
        figures.append((memory_mb(), megabytes(scratch / clip.stem), len(events)))
    return figures


def length(model: str | None, clips: list[Path], scratch: Path) -> None:
    lengths = 30, 300
    reels = [reel(clips, seconds, LONG_SIZE, LONG_RATE, scratch / f"{seconds}.mp4") for seconds in lengths]
    figures = in_fresh_process(_long_search, model, reels, scratch)
    for seconds, (memory, disk, events) in zip(lengths, figures, strict=True):
        print(f"{seconds} s: peak {memory:.0f} MB, {memory / figures[0][0]:.2f}×; {events} events in {disk:.2f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("eventful", type=Path, help="A short clip with strange things.")
    parser.add_argument("ordinary", type=Path, nargs="+", help="Clips without any.")
    parser.add_argument("--model")
    parser.add_argument("--precision", default="auto")
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    parser.add_argument("--frame-step", type=int, default=3, help="Of the exact scoring that screening is held to.")
    arguments = parser.parse_args()
    segmenter = rba.AnomalySegmenter.from_pretrained(arguments.model, device="cpu", precision=arguments.precision)
    with tempfile.TemporaryDirectory() as scratch:
        if "cost" in arguments.only:
            cost(segmenter, arguments.ordinary, arguments.eventful, Path(scratch))
        if "loss" in arguments.only:
            loss(segmenter, arguments.eventful, arguments.frame_step)
        if "length" in arguments.only:
            length(arguments.model, [*arguments.ordinary, arguments.eventful], Path(scratch))


if __name__ == "__main__":
    main()
