"""Times that start at 0 and rise, whatever a file's own timestamps do."""

from fractions import Fraction
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from av import Packet, VideoStream

# These store the order of decoding and no times of display.
ORDER_ONLY = ("avi", "asf", "h264", "hevc")
# Recordings in these are joined end to end, each with a clock of its own.
JOINABLE = ("mpegts", "mpeg")
# In seconds. A longer leap ahead in a joinable format is a new recording, as it is for FFmpeg.
LONGEST_PAUSE = 10
# Elsewhere, FFmpeg guesses the times of decoding, and its guesses may step back a little.
SLACK = 1


class Clock:
    """Times packets as they are read. It needs no decoding, so a skipped part counts as well.

    Attributes:
        unit: The seconds in one step of a timestamp.
        period: The seconds that a frame usually lasts.
        end: Where the packets so far end, in seconds.
        in_order_of_display: Whether a packet's time is that of its own picture.
    """

    def __init__(self, stream: "VideoStream", format_name: str) -> None:
        self.unit = float(stream.time_base or Fraction(1, 90_000))
        self.period = 1 / float(stream.guessed_rate or stream.average_rate or 25)
        self.end = 0.0
        self._order_only, self._joinable = format_name in ORDER_ONLY, format_name in JOINABLE
        self.in_order_of_display = not (self._order_only and stream.codec_context.has_b_frames)
        self._offset = None if self._order_only or stream.start_time is None else -stream.start_time * self.unit
        self._last: float | None = None

    def _is_break(self, decoded: float) -> bool:
        if self._last is None:
            return False
        step = decoded - self._last
        return not 0 <= step <= LONGEST_PAUSE if self._joinable else step < -SLACK

    def time_of(self, packet: "Packet") -> float:
        decoded = packet.pts if packet.dts is None else packet.dts
        shown = decoded if self._order_only or packet.pts is None else packet.pts
        if decoded is None or shown is None:
            time, self.end = self.end, self.end + self.period
            return time
        if self._offset is None or self._is_break(decoded * self.unit):
            self._offset = self.end - shown * self.unit
        self._last = decoded * self.unit
        time = shown * self.unit + self._offset
        self.end = max(self.end, time + max((packet.duration or 0) * self.unit, self.period))
        return time

    def after_seeking(self) -> None:
        self._last = None
