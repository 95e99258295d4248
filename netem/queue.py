"""The impairment queue."""

import heapq
from typing import Generic, NamedTuple, TypeVar

from ..profiles import Profile
from ..profiles.profile import LOST

T = TypeVar("T")


class Release(NamedTuple, Generic[T]):
    """A packet that leaves the queue: when it was due, and whether it is the second copy."""

    due_s: float
    packet: T
    is_duplicate: bool


class ImpairmentQueue(Generic[T]):
    """Holds each packet for as long as the profile says. It has no size limit, so it drops nothing of its own.

    It reads no clock: the caller gives the time, real or virtual.

    Args:
        profile: What happens to each frame.

    Example:
        >>> from voipbench.profiles import Profile
        >>> queue = ImpairmentQueue(Profile("mine", [50, -1]))
        >>> queue.push(b"first", frame=0, now_s=0.0), queue.push(b"second", frame=1, now_s=0.02)
        (True, False)
        >>> queue.next_deadline_s()
        0.05
        >>> [release.packet for release in queue.pop_due(0.05)]
        [b'first']
    """

    def __init__(self, profile: Profile) -> None:
        self._delays_ms, self._duplicates_ms = profile.delays_ms, profile.duplicate_delays_ms
        self._lead_in = (profile.compensation_ms, LOST)
        self._heap: list[tuple[int, int, Release[T]]] = []
        self._pushed = 0

    def push(self, packet: T, frame: int, now_s: float) -> bool:
        """Queues a packet.

        Args:
            packet: Any object. It is not looked at.
            frame: The packet's RTP time in 20 ms steps from the profile's start. Frames before the start get the
                profile's compensation value (TS 26.132 8.10.4.2).
            now_s: When it enters the network.

        Returns:
            False if the profile loses it.
        """
        index = frame % len(self._delays_ms)
        delays_ms = (self._delays_ms.item(index), self._duplicates_ms.item(index)) if frame >= 0 else self._lead_in
        for copy, delay_ms in enumerate(delays_ms):
            if delay_ms != LOST:
                due_s = now_s + delay_ms / 1000
                self._pushed += 1
                # Sorted in whole microseconds, so that rounding cannot swap packets that are due together.
                heapq.heappush(self._heap, (round(due_s * 1e6), self._pushed, Release(due_s, packet, bool(copy))))
        return delays_ms != (LOST, LOST)

    def pop_due(self, now_s: float) -> list[Release[T]]:
        """Takes out the packets whose delay is over.

        Args:
            now_s: The time, on the same clock as for `push`.

        Returns:
            The packets that are due by then, the earliest first.
        """
        due = []
        while self._heap and self._heap[0][2].due_s <= now_s:
            due.append(heapq.heappop(self._heap)[2])
        return due

    def next_deadline_s(self) -> float | None:
        """When the next packet is due, or None if the queue is empty."""
        return self._heap[0][2].due_s if self._heap else None
