"""Searching one photo, or one chunk of video."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from rba.footage.coco import encoded_mask
from rba.footage.search.detection.camera_map import CameraMap
from rba.footage.search.detection.candidates import as_object
from rba.footage.search.detection.detector import Detector, Look
from rba.footage.search.detection.pictures import PictureWriter, crop_of
from rba.footage.search.detection.screening import Thumbnails, screen
from rba.footage.search.detection.static_objects import StaticFilter, StaticObject
from rba.footage.search.detection.stitching import stitch
from rba.footage.search.detection.verification import Verified, enlarged, verify_tracks
from rba.footage.search.detections import Detection, area, gap_to_edge, pixel_box, thinned
from rba.footage.search.plans import Plan
from rba.footage.search.recordings import RecordingReader
from rba.footage.search.records import Chunk, Tracklet
from rba.footage.search.tracking import link
from rba.media.borders import PictureArea

DETECTIONS_KEPT = 8
# A thing that the frame's edge cuts shows this much worse.
CUT_OFF = 0.5


def clarity(detection: Detection, threshold: float) -> float:
    """How well a detection shows its thing: sure, large and whole."""
    whole = 1 if gap_to_edge(detection.box) > 0.002 else CUT_OFF
    return (detection.score - threshold) * math.sqrt(math.sqrt(area(detection.box))) * whole


def _in_frame(detection: Detection, picture: PictureArea) -> Detection:
    """From shares of the picture to shares of the frame, which has the borders too."""
    if picture.is_whole:
        return detection
    corners = (np.reshape(detection.box, (2, 2)) * picture.shape[::-1] + picture.box[:2]) / picture.size[::-1]
    return replace(detection, box=tuple(corners.ravel().tolist()))


def _tracklet(
    seen: Sequence[Detection], best: Verified, score: float, pictures: dict[str, str | None], picture: PictureArea
) -> Tracklet:
    x0, y0, x1, y1 = (side + shift for side, shift in zip(best.found.box, 2 * picture.box[:2], strict=True))
    mask = encoded_mask(replace(best.found, box=(x0, y0, x1, y1), image_size=picture.size))
    kept = [_in_frame(each, picture) for each in thinned(seen, DETECTIONS_KEPT)]
    on_road = float(np.percentile([each.on_road for each in seen], 75))
    return Tracklet(kept, len(seen), score, on_road, _in_frame(best.detection, picture), picture.size, mask, pictures)


def search_photo(detector: Detector, image: np.ndarray, look: Look, writer: PictureWriter) -> Chunk:
    tracklets = []
    for found in detector.objects(look.scores, in_full=True):
        held = Verified(found, detector.detection(found, look, 0), crop_of(image, found.box))
        tracklets.append(
            _tracklet([held.detection], held, found.score, writer.stills(held.crop, image, 0), writer.area)
        )
    return Chunk(tracklets)


def _static_tracklet(
    static: StaticObject, threshold: float, samples: int, thumbnails: Thumbnails, writer: PictureWriter
) -> Tracklet:
    """Its pictures come from the thumbnails, so that a bonnet costs no second decoding."""
    best = max(static.candidates, key=lambda each: clarity(each.detection, threshold))
    size, small = best.sample.size, thumbnails[best.sample.time]
    mask = enlarged(best.found.mask, (slice(0, size[0]), slice(0, size[1])), size)
    crop = crop_of(small, pixel_box(best.detection.box, small.shape))
    held = Verified(as_object(mask >= mask.max() / 2, best.found.score), best.detection, crop)
    seen = sorted((each.detection for each in static.candidates), key=lambda each: each.time)
    pictures, kind = writer.stills(crop, small, best.sample.time), static.kind
    # One in the middle may yet turn out to be a vehicle ahead, unless the model flags it only now and then.
    if kind == "middle" and len({each.time for each in seen if each.score > threshold}) < samples / 2:
        kind = "place"
    if kind == "middle":
        pictures["motion"] = writer.motion(thumbnails, best.detection, seen)
    tracklet = _tracklet(seen, held, max(each.score for each in seen), pictures, writer.area)
    return replace(tracklet, samples=len({each.time for each in seen}), static_kind=kind)


class VideoSearch(ExitStack):
    """Searches chunks of one plan, in rising order. One reader screens, and a second follows it to look closely."""

    def __init__(self, detector: Detector, plan: Plan) -> None:
        super().__init__()
        self.detector, self.plan = detector, plan
        self.ahead, self.behind = (self.enter_context(closing(RecordingReader(plan))) for _ in range(2))

    def _damage(self, start: float, end: float, is_empty: bool) -> list[float]:
        """The first and the last time in each file."""
        times = sorted(min(max(x, start), end) for x in self.ahead.take_damage() if x >= start or is_empty)
        by_file = [list(own) for _, own in groupby(times, self.plan.segment_at)]
        return [time for own in by_file for time in (own[0], own[-1])]

    def search(self, number: int, folder: Path, stem: str, screened: Callable[[], object]) -> Chunk:
        detector, spacing, times = self.detector, self.plan.spacing, self.plan.times(number)
        thumbnails: Thumbnails = {}
        samples = []
        for sample in screen(detector, self.ahead, times, spacing, thumbnails):
            samples.append(sample)
            screened()
        damage = self._damage(times[0] - spacing / 2, times[-1] + spacing / 2, not samples)
        if not samples:
            return Chunk([], 0, 0, damage)
        camera, writer = CameraMap(samples, thumbnails), PictureWriter(folder, stem, samples[0].area)
        static, candidates = StaticFilter(detector, camera, samples).sort()
        static = [one for one in static if any(each.found.score > detector.threshold for each in one.candidates)]
        chains = link(candidates, lambda candidate: [candidate.detection], spacing, detector.threshold)
        tracks = stitch(verify_tracks(detector, self.behind, chains, samples, spacing), spacing)
        writer.make_room(len(tracks) + len(static))
        tracklets = []
        for track in tracks:
            seen, verified = [each.detection for each in track.candidates], track.verified.values()
            best = max(verified, key=lambda held: clarity(held.detection, detector.threshold))
            pictures = writer.stills(best.crop, thumbnails[best.detection.time], best.detection.time)
            pictures["motion"] = writer.motion(thumbnails, best.detection, seen)
            tracklets.append(_tracklet(seen, best, max(held.found.score for held in verified), pictures, writer.area))
        tracklets += [_static_tracklet(one, detector.threshold, len(samples), thumbnails, writer) for one in static]
        return Chunk(tracklets, len(samples), len(camera.views) - 1, damage)
