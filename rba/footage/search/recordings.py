"""Reading the files of a plan as one recording, without its black borders."""

from dataclasses import dataclass

import numpy as np

from rba.footage.inputs import Reader
from rba.footage.search.plans import Plan
from rba.media.borders import PictureArea
from rba.media.video import DecodedFrame, StillFrame


@dataclass(frozen=True, eq=False)
class Picture:
    """What one frame shows. `time` counts from the start of the plan."""

    time: float
    frame: DecodedFrame | StillFrame
    area: PictureArea

    def pixels(self, size: tuple[int, int] | None = None) -> np.ndarray:
        if self.area.is_whole:
            return self.frame.pixels(size or self.area.size)
        return self.area.cut(self.frame.pixels(self.area.size), size)


class RecordingReader:
    """Goes once through a plan. If a video changes its size, its frames keep the first."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._segment, self._area = plan, plan.segments[0], plan.area
        self._reader: Reader = self._segment.source.open()
        self._damage: list[float] = []

    @property
    def period(self) -> float:
        return self._reader.period

    def close(self) -> None:
        self._reader.close()

    def _note_damage(self) -> None:
        start, last = self._segment.start, self._segment.duration - 0.001
        self._damage += [start + min(max(0, time), last) for time in self._reader.damage]
        self._reader.damage.clear()

    def take_damage(self) -> list[float]:
        """The times at which something could not be read, since the last call."""
        self._note_damage()
        damage, self._damage = self._damage, []
        return damage

    def at(self, time: float) -> Picture | None:
        """None where a file ends early. Times must not fall from call to call."""
        if (segment := self._plan.segment_at(time)).start > self._segment.start:
            self._note_damage()
            self._reader.close()
            self._segment, self._reader = segment, segment.source.open()
        if (frame := self._reader.at(max(0, time - self._segment.start))) is None:
            return None
        self._area = self._area or PictureArea.whole(frame.size)
        return Picture(round(self._segment.start + frame.time, 3), frame, self._area)
