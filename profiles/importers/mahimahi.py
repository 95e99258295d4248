"""Mahimahi capacity traces: each line is a millisecond at which 1,500 bytes may leave."""

import math
from collections import deque

import numpy as np

from ..profile import FRAME_MS, LOST, Profile, ProfileError
from ..text import Rows
from .arrivals import frame_times_s

_OPPORTUNITY_BYTES = 1500


def looks_like_mahimahi(rows: Rows) -> bool:
    """Whole numbers that never fall, and go on rising as no network's delay does."""
    if not all(text.isascii() and text.isdigit() and len(text) < 15 for _, text in rows):
        return False
    times_ms = np.array([int(text) for _, text in rows])
    return (
        bool(np.all(np.diff(times_ms) >= 0)) and len(np.unique(times_ms)) >= 50 and times_ms[-1] - times_ms[0] >= 1000
    )


def import_mahimahi(
    rows: Rows, source: str, name: str, packet_bytes: int, cross_kbps: float, queue_bytes: int, seed: int
) -> Profile:
    """Sends one packet per frame through a drop-tail queue that the trace serves, over and over.

    Cross traffic is packets of 1,500 bytes at random times, in the same queue.
    """
    chances_ms = _read_times(rows, source)
    period_ms = chances_ms[-1]
    frames = len(frame_times_s(period_ms / 1000, source))
    random = np.random.default_rng(seed)
    cross_ms = random.uniform(0, period_ms, random.poisson(min(cross_kbps * period_ms / 8 / _OPPORTUNITY_BYTES, 2e7)))
    times_ms = np.concatenate([np.arange(frames) * FRAME_MS, cross_ms])
    order = np.argsort(times_ms, kind="stable")

    delays_ms = np.full(frames, LOST)
    queue: deque[tuple[int, int]] = deque()  # when each packet will have left, and its size
    queued = chance = 0
    room = _OPPORTUNITY_BYTES

    def time_of(chance: int) -> int:
        rounds, index = divmod(chance, len(chances_ms))
        return rounds * period_ms + chances_ms[index]

    for packet, time_ms in zip(order.tolist(), times_ms[order].tolist(), strict=True):
        while queue and queue[0][0] < time_ms:
            queued -= queue.popleft()[1]
        size = packet_bytes if packet < frames else _OPPORTUNITY_BYTES
        if queued + size > queue_bytes:
            continue
        while time_of(chance) < time_ms:
            chance, room = chance + 1, _OPPORTUNITY_BYTES
        more = max(math.ceil((size - room) / _OPPORTUNITY_BYTES), 0)
        chance, room = chance + more, room + more * _OPPORTUNITY_BYTES - size
        queue.append((time_of(chance), size))
        queued += size
        if packet < frames:
            delays_ms[packet] = time_of(chance) - time_ms
    description = f"Mahimahi trace, {packet_bytes}-byte packets, {cross_kbps:g} kbit/s of cross traffic"
    return Profile(name, delays_ms, description=description)


def _read_times(rows: Rows, source: str) -> list[int]:
    times_ms = [0]
    for number, text in rows:
        if not (text.isascii() and text.isdigit() and len(text) < 15) or int(text) < times_ms[-1]:
            raise ProfileError(
                f'{source}, line {number}: "{text[:40]}" is not a whole millisecond at or after the one before.'
            )
        times_ms.append(int(text))
    if not times_ms[-1]:
        raise ProfileError(f"{source}: the trace must last at least a millisecond.")
    return times_ms[1:]
