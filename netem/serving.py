"""The real-time loop of the relay and the gateway."""

import math
import select
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any, Protocol

from .impairer import Impairer

# Waking from a long sleep takes a while, so it ends early and the rest is spun through. A busy loop never
# sleeps that long, and must not spin: the kernel throttles a real-time process that takes a whole core.
_LONG_SLEEP_S, _SPIN_S = 0.002, 0.0004
_BIN_S = 1e-5


class StageError(ValueError):
    """An impairment stage cannot be set up as asked."""


class Adapter(Protocol):
    @property
    def impairers(self) -> Sequence[Impairer[Any]]: ...

    @property
    def failed_sends(self) -> int:
        """How many times a packet could not be taken in or sent on."""

    def descriptors(self) -> Sequence[int]:
        """One of them is readable when `take_in` has work."""

    def take_in(self) -> None:
        """Offers what has arrived to the impairers, with times on the monotonic clock."""

    def release(self, packet: Any, is_duplicate: bool) -> None: ...


class Lateness:
    """How late packets left, kept as a histogram so that it does not grow with their number."""

    def __init__(self) -> None:
        self._bins: Counter[int] = Counter()

    def add(self, late_s: float) -> None:
        self._bins[math.ceil(late_s / _BIN_S)] += 1

    def percentile_ms(self, percent: float) -> float | None:
        left = self._bins.total() * percent / 100
        for index in sorted(self._bins):
            left -= self._bins[index]
            if left <= 0:
                return round(1000 * index * _BIN_S, 2)
        return None


def serve(adapter: Adapter, stop_fd: int, duration_s: float = math.inf) -> Lateness:
    """Runs until `stop_fd` is readable or the time is up. On Windows, `stop_fd` must be a socket's."""
    lateness, end_s, spin_until_s = Lateness(), time.monotonic() + duration_s, 0.0
    while (now_s := time.monotonic()) < end_s:
        deadline_s = min(end_s, now_s + 60)
        for impairer in adapter.impairers:
            for due_s, packet, is_duplicate in impairer.queue.pop_due(now_s):
                adapter.release(packet, is_duplicate)
                impairer.counts.duplicated += is_duplicate
                lateness.add(time.monotonic() - due_s)
            deadline_s = min(deadline_s, impairer.queue.next_deadline_s() or math.inf)
        sleep_s = max(deadline_s - time.monotonic(), 0)
        if sleep_s > _LONG_SLEEP_S:
            sleep_s, spin_until_s = sleep_s - _SPIN_S, deadline_s
        elif deadline_s == spin_until_s and sleep_s < _SPIN_S:
            sleep_s = 0
        readable, _, _ = select.select([*adapter.descriptors(), stop_fd], [], [], sleep_s)
        if stop_fd in readable:
            break
        if readable:
            adapter.take_in()
    return lateness


def monotonic_from_unix(unix_s: float) -> float:
    """For the kernel's arrival stamps. One that a step of the clock has spoilt counts as now."""
    age_s, now_s = time.time() - unix_s, time.monotonic()
    return now_s - age_s if 0 <= age_s < 5 else now_s
