"""The telephone events of a captured stream (RFC 4733)."""

from dataclasses import dataclass

import numpy as np

from .drift import Floats
from .formats import EVENTS
from .streams import Stream

_DIGITS = "0123456789*#ABCD"


@dataclass(frozen=True)
class TelephoneEvent:
    time_s: float
    code: int
    digit: str | None
    duration_ms: float


def telephone_events(stream: Stream, times_s: Floats) -> tuple[list[TelephoneEvent], list[str]]:
    """The events, and notes on them. The packets of one event share its timestamp (RFC 4733 2.5.1)."""
    chosen = np.isin(stream.rows["type"], stream.identity.types_named(EVENTS)) & (stream.rows["size"] >= 4)
    seen: dict[tuple[int, int], tuple[float, int]] = {}
    if not stream.identity.is_encrypted:
        for (timestamp, head), time_s in zip(
            stream.rows[chosen][["timestamp", "head"]].tolist(), times_s[chosen].tolist(), strict=True
        ):
            first_s, ticks = seen.get((timestamp, head >> 24), (time_s, 0))
            seen[timestamp, head >> 24] = first_s, max(ticks, head & 0xFFFF)
    return [
        TelephoneEvent(
            round(time_s, 3), code, _DIGITS[code] if code < 16 else None, 1000 * ticks / (stream.clock_rate or 8000)
        )
        for (_, code), (time_s, ticks) in seen.items()
    ], []
