"""A wait, sent in slices so that it may outlast the time-out and the server's retry window."""

import math
from time import monotonic

from .._wire.encode import wait_body

LONGEST_SLICE = 10
SHORTEST_SLICE = 0.01
LONGEST_PAUSE = 1


class Wait:
    def __init__(self, seconds: float) -> None:
        self._began = monotonic()
        self.until = self._began + seconds
        self.parks = False
        """If not, the next slice only looks."""
        self.more = True
        """Whether another slice follows the one last sent."""
        self.sent_after = 0.0
        """How far into the wait that one was sent."""
        self.slice_end = self._began

    def pause(self) -> float:
        """Between two looks. It grows with the time waited."""
        now = monotonic()
        return max(min(SHORTEST_SLICE + (now - self._began) / 4, LONGEST_PAUSE, self.until - now), 0)

    def next_slice(self, txn: bytes, retry_window: float) -> bytes:
        now = monotonic()
        self.sent_after = now - self._began
        longest = min(LONGEST_SLICE, max(retry_window / 4, SHORTEST_SLICE)) if self.parks else 0
        self.slice_end = min(now + longest, self.until)
        self.more = self.slice_end < self.until
        slice_ms = math.ceil(max(self.slice_end - now, 0) * 1000)
        return wait_body(txn, slice_ms, int(self.sent_after * 1000), self.more)
