"""Searching one photo, or one stretch of video."""

import math
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from rba.inference.objects import find_objects
from rba.media.video import VideoReader
from rba.scanning.folder import encoded_mask
from rba.searching.linking import link
from rba.searching.pieces import Fixing, Part, Piece, Plan
from rba.searching.sightings import Sighting, area, gap_to_edge, pixel_box, thinned
from rba.searching.watching.confirming import Proof, confirm, enlarged
from rba.searching.watching.fixtures import Fixture, Sorter
from rba.searching.watching.looks import Look, Looker
from rba.searching.watching.pictures import Album, crop_of
from rba.searching.watching.screening import Reel, as_object, screen, without_splinters

SIGHTINGS_KEPT = 8
# A thing that the frame's edge cuts shows this much worse.
CUT_OFF = 0.5


def search_photo(looker: Looker, image: np.ndarray, look: Look, album: Album) -> Part:
    pieces = []
    for found in find_objects(look.scores, looker.threshold, second_look=looker.segmenter.second_look):
        seen, pictures = looker.sighting(found, look, 0), album.stills(crop_of(image, found.box), image, 0)
        pieces.append(Piece([seen], 1, seen.score, seen.on_road, seen, found.image_size, encoded_mask(found), pictures))
    return Part(pieces)


def clarity(sighting: Sighting, threshold: float) -> float:
    """How well a sighting shows its thing: sure, large and whole."""
    whole = 1 if gap_to_edge(sighting.box) > 0.002 else CUT_OFF
    return (sighting.score - threshold) * math.sqrt(math.sqrt(area(sighting.box))) * whole


def _shown(fixture: Fixture, reel: Reel) -> Proof:
    """From the small frames, so that a bonnet costs no second decoding."""
    best = max(fixture.candidates, key=lambda each: each.found.score)
    size, small = best.sample.size, reel[best.sample.time]
    mask = enlarged(best.found.mask, (slice(0, size[0]), slice(0, size[1])), size)
    crop = crop_of(small, pixel_box(best.sighting.box, small.shape))
    return Proof(as_object(mask >= mask.max() / 2, best.found.score), best.sighting, crop)


class VideoSearch(ExitStack):
    """Searches parts of one video, in rising order. One reader screens, and a second follows it to look closely."""

    def __init__(self, looker: Looker, plan: Plan) -> None:
        super().__init__()
        self.looker, self.plan = looker, plan
        self.ahead, self.behind = (
            self.enter_context(closing(VideoReader(Path(plan.source.location), plan.source.track))) for _ in range(2)
        )

    def search(self, number: int, album: Album, screened: Callable[[], object]) -> Part:
        looker, spacing, times = self.looker, self.plan.spacing, self.plan.times(number)
        reel: Reel = {}
        samples = []
        for sample in screen(looker, self.ahead, times, spacing, reel):
            samples.append(sample)
            screened()
        start, end = times[0] - spacing / 2, times[-1] + spacing / 2
        damage = [min(max(time, start), end) for time in self.ahead.damage if time >= start or not samples]
        damage = [min(damage), max(damage)] if damage else []
        if not samples:
            return Part([], 0, 0, damage)
        self.ahead.damage.clear()

        def piece(seen: Sequence[Sighting], proofs: Sequence[Proof], fixing: Fixing | None = None) -> Piece:
            best = max(proofs, key=lambda proof: clarity(proof.sighting, looker.threshold))
            pictures = album.stills(best.crop, reel[best.sighting.time], best.sighting.time)
            if fixing in (None, "middle"):  # One in the middle may yet turn out to be a vehicle ahead.
                pictures["motion"] = album.motion(reel, best.sighting, seen)
            score, on_road = max(proof.found.score for proof in proofs), max(each.on_road for each in seen)
            size, mask = best.found.image_size, encoded_mask(best.found)
            return Piece(
                thinned(seen, SIGHTINGS_KEPT), len(seen), score, on_road, best.sighting, size, mask, pictures, fixing
            )

        sorter = Sorter(looker, samples, reel)
        fixtures, candidates = sorter.sort()
        chains = without_splinters(link(candidates, lambda candidate: [candidate.sighting], spacing), spacing)
        tracks = confirm(looker, self.behind, chains, samples, spacing)
        album.make_room(len(tracks))
        pieces = [piece([each.sighting for each in track.candidates], track.proofs) for track in tracks]
        pieces += [
            piece([each.sighting for each in one.candidates], [_shown(one, reel)], one.fixing) for one in fixtures
        ]
        return Part(pieces, len(samples), len(sorter.views) - 1, damage)
