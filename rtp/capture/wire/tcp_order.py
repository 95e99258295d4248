"""Puts the segments of one direction of a TCP connection in order."""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

OVERHEAD_BYTES = 64
"""What each segment counts for beyond its data, so that limits in bytes also bound a flood of tiny ones."""

_OPENING_BYTES = 1 << 13
_MOST_HELD_BYTES = 1 << 22
_LONGEST_WAIT_NS = 120 * 10**9
_FARTHEST_JUMP = 1 << 25


class InOrder(NamedTuple):
    """Bytes that follow on those before, and the time at which a receiver had them and all before them."""

    data: bytes
    time_ns: int
    follows_gap: bool


class SegmentOrder:
    """Gives each byte once. A gap is waited for within limits, and then taken as missed by the capture."""

    def __init__(self, number: int, is_first: bool) -> None:
        """`number` is a sequence number of the connection, and `is_first` says that its data begins there."""
        self.held_bytes = 0
        self._next = number  # unwrapped
        self._has_begun = is_first
        self._time_ns = 0
        self._held: list[tuple[int, int, bytes]] = []  # a heap of sequence number, time and data

    def could_hold(self, number: int) -> bool:
        """False for a sequence number so far off that it is of a new connection between the same ports."""
        return abs(self._unwrapped(number) - self._next) < _FARTHEST_JUMP

    def add(self, number: int, data: bytes, time_ns: int) -> Iterator[InOrder]:
        heapq.heappush(self._held, (self._unwrapped(number), time_ns, data))
        self.held_bytes += len(data) + OVERHEAD_BYTES
        # Without a SYN, the first segment seen need not be the first one sent.
        if self._has_begun or self.held_bytes > _OPENING_BYTES:
            yield from self._deliver(skips_gap=not self._has_begun)
            while self._held and (self.held_bytes > _MOST_HELD_BYTES or time_ns - self._held[0][1] > _LONGEST_WAIT_NS):
                yield from self._deliver(skips_gap=True)

    def flush(self) -> Iterator[InOrder]:
        """Gives up on all gaps."""
        while self._held:
            yield from self._deliver(skips_gap=True)

    def _unwrapped(self, number: int) -> int:
        return self._next + (number - self._next + 2**31) % 2**32 - 2**31

    def _deliver(self, skips_gap: bool) -> Iterator[InOrder]:
        if skips_gap:
            self._next, self._has_begun = self._held[0][0], True
        ready: list[tuple[int, int, bytes]] = []  # a heap by time: of several that hold the next byte, the first counts
        while True:
            while self._held and self._held[0][0] <= self._next:
                number, time_ns, data = heapq.heappop(self._held)
                self.held_bytes -= len(data) + OVERHEAD_BYTES
                heapq.heappush(ready, (time_ns, number, data))
            if not ready:
                return
            time_ns, number, data = heapq.heappop(ready)
            if news := data[self._next - number :]:
                self._next += len(news)
                self._time_ns = max(self._time_ns, time_ns)
                yield InOrder(news, self._time_ns, skips_gap)
                skips_gap = False
