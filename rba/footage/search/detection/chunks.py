"""Searching one photo, or one chunk of video."""

import math
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from rba.footage.coco import encoded_mask
from rba.footage.search.detection.detector import Detector, Look
from rba.footage.search.detection.pictures import PictureWriter, crop_of
from rba.footage.search.detection.screening import Thumbnails, as_object, screen, without_splinters
from rba.footage.search.detection.static_objects import StaticFilter, StaticObject
from rba.footage.search.detection.verification import Verified, enlarged, verify_tracks
from rba.footage.search.detections import Detection, area, gap_to_edge, pixel_box, thinned
from rba.footage.search.records import Chunk, Plan, StaticKind, Tracklet
from rba.footage.search.tracking import link
from rba.inference.objects import find_objects
from rba.media.video import VideoReader

DETECTIONS_KEPT = 8
# A thing that the frame's edge cuts shows this much worse.
CUT_OFF = 0.5


def search_photo(detector: Detector, image: np.ndarray, look: Look, writer: PictureWriter) -> Chunk:
    tracklets = []
    for found in find_objects(look.scores, detector.threshold, second_look=detector.segmenter.second_look):
        seen, pictures = detector.detection(found, look, 0), writer.stills(crop_of(image, found.box), image, 0)
        size, mask = found.image_size, encoded_mask(found)
        tracklets.append(Tracklet([seen], 1, seen.score, seen.on_road, seen, size, mask, pictures))
    return Chunk(tracklets)


def clarity(detection: Detection, threshold: float) -> float:
    """How well a detection shows its thing: sure, large and whole."""
    whole = 1 if gap_to_edge(detection.box) > 0.002 else CUT_OFF
    return (detection.score - threshold) * math.sqrt(math.sqrt(area(detection.box))) * whole


def _shown(static: StaticObject, thumbnails: Thumbnails) -> Verified:
    """From the small frames, so that a bonnet costs no second decoding."""
    best = max(static.candidates, key=lambda each: each.found.score)
    size, small = best.sample.size, thumbnails[best.sample.time]
    mask = enlarged(best.found.mask, (slice(0, size[0]), slice(0, size[1])), size)
    crop = crop_of(small, pixel_box(best.detection.box, small.shape))
    return Verified(as_object(mask >= mask.max() / 2, best.found.score), best.detection, crop)


class VideoSearch(ExitStack):
    """Searches chunks of one video, in rising order. One reader screens, and a second follows it to look closely."""

    def __init__(self, detector: Detector, plan: Plan) -> None:
        super().__init__()
        self.detector, self.plan = detector, plan
        self.ahead, self.behind = (
            self.enter_context(closing(VideoReader(Path(plan.source.location), plan.source.stream))) for _ in range(2)
        )

    def search(self, number: int, writer: PictureWriter, screened: Callable[[], object]) -> Chunk:
        detector, spacing, times = self.detector, self.plan.spacing, self.plan.times(number)
        thumbnails: Thumbnails = {}
        samples = []
        for sample in screen(detector, self.ahead, times, spacing, thumbnails):
            samples.append(sample)
            screened()
        start, end = times[0] - spacing / 2, times[-1] + spacing / 2
        damage = [min(max(time, start), end) for time in self.ahead.damage if time >= start or not samples]
        damage = [min(damage), max(damage)] if damage else []
        if not samples:
            return Chunk([], 0, 0, damage)
        self.ahead.damage.clear()

        def tracklet(seen: list[Detection], verified: list[Verified], kind: StaticKind | None = None) -> Tracklet:
            best = max(verified, key=lambda held: clarity(held.detection, detector.threshold))
            pictures = writer.stills(best.crop, thumbnails[best.detection.time], best.detection.time)
            if kind in (None, "middle"):  # One in the middle may yet turn out to be a vehicle ahead.
                pictures["motion"] = writer.motion(thumbnails, best.detection, seen)
            score, on_road = max(held.found.score for held in verified), max(each.on_road for each in seen)
            size, mask = best.found.image_size, encoded_mask(best.found)
            kept = thinned(seen, DETECTIONS_KEPT)
            return Tracklet(kept, len(seen), score, on_road, best.detection, size, mask, pictures, kind)

        static_filter = StaticFilter(detector, samples, thumbnails)
        static_objects, candidates = static_filter.sort()
        chains = without_splinters(link(candidates, lambda candidate: [candidate.detection], spacing), spacing)
        tracks = verify_tracks(detector, self.behind, chains, samples, spacing)
        writer.make_room(len(tracks))
        tracklets = [tracklet([each.detection for each in track.candidates], track.verified) for track in tracks]
        for one in static_objects:
            tracklets.append(tracklet([x.detection for x in one.candidates], [_shown(one, thumbnails)], one.kind))
        return Chunk(tracklets, len(samples), len(static_filter.views) - 1, damage)
