"""The telephone events of a captured stream (RFC 4733)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..telephone_events import DIGITS
from ..wrap import TIMESTAMP_BITS, wrapped_difference
from .drift import Floats
from .formats import EVENTS
from .media.wrappings import Seal, seals
from .streams import Stream

_LONGEST_SEGMENT_TICKS = 0xFFFF
_END_REPEATS = 2
_OPEN_EVENTS = 3  # the last packets of one may be sent after the first of the next


@dataclass(frozen=True)
class TelephoneEvent:
    time_s: float
    code: int
    digit: str | None
    duration_ms: float


class _Report(NamedTuple):
    """One packet of an event."""

    time_s: float
    sequence: int
    timestamp: int
    is_marked: bool
    code: int
    is_end: bool
    ticks: int


class _Press:
    """The packets of one event so far."""

    def __init__(self, first: _Report) -> None:
        self.time_s = first.time_s
        self.last = first
        self.earlier_ticks = 0
        """Those of the segments before the last packet's."""
        self.has_moved = False

    def take(self, report: _Report, clock_rate: int) -> bool:
        """Adds the packet if it belongs to this event."""
        last = self.last
        step = wrapped_difference(report.timestamp, last.timestamp, TIMESTAMP_BITS)
        if report.code != last.code:
            return False
        if not step:
            # Some senders give a second press the timestamp of the first.
            if report.ticks < last.ticks and (report.is_marked or (last.is_end and report.time_s > last.time_s + 0.1)):
                return False
            report = report._replace(ticks=max(report.ticks, last.ticks), is_end=report.is_end or last.is_end)
        elif _begins_segment(last, report, step):
            self.earlier_ticks += step
        elif _only_moved(last, report, step, clock_rate):
            self.has_moved = True
        else:
            return False
        self.time_s, self.last = min(self.time_s, report.time_s), report
        return True


def _begins_segment(last: _Report, report: _Report, step: int) -> bool:
    """A long event goes on with no marker, at the timestamp at which its last segment ended (RFC 4733 2.5.1.3)."""
    if last.is_end or report.is_marked:
        return False
    follows_at_once = report.sequence == last.sequence + 1 and step == last.ticks >= report.ticks
    return follows_at_once or (last.ticks > _LONGEST_SEGMENT_TICKS - 8000 and last.ticks <= step <= 0x10000)


def _only_moved(last: _Report, report: _Report, step: int, clock_rate: int) -> bool:
    """Whether the duration counts on from the last packet's, though the timestamp has not stayed.

    A second press could not begin before the first is over, and its duration would start anew.
    """
    growth, packets = report.ticks - last.ticks, report.sequence - last.sequence
    if growth < 0 or (last.is_end and (growth or not report.is_end)):
        return False
    if last.is_end:
        return abs(step) < last.ticks and packets <= 2 * _END_REPEATS + 1
    repeats_ticks = _END_REPEATS * clock_rate // 50 if report.is_end and packets > 1 else 0
    return abs(step) < last.ticks or 0 < step <= growth + repeats_ticks + clock_rate // 200


def telephone_events(stream: Stream, times_s: Floats) -> tuple[list[TelephoneEvent], list[str]]:
    """The events, and notes on them. The packets of one event should share its timestamp (RFC 4733 2.5.1)."""
    clock_rate = stream.clock_rate or 8000
    presses: list[_Press] = []
    for report in _reports(stream, times_s):
        recent = presses[: -_OPEN_EVENTS - 1 : -1]
        same = [press for press in recent if press.last.timestamp == report.timestamp and report.is_end]
        if not any(press.take(report, clock_rate) for press in recent[:1] + same):
            presses.append(_Press(report))
    # Some keep-alives are four bytes of zeros on the payload type of events.
    presses = [each for each in presses if each.earlier_ticks or each.last.ticks or each.last.is_end or each.last.code]
    events = [
        TelephoneEvent(
            round(press.time_s, 3),
            press.last.code,
            DIGITS[press.last.code] if press.last.code < len(DIGITS) else None,
            1000 * (press.earlier_ticks + press.last.ticks) / clock_rate,
        )
        for press in presses
    ]
    moved = [press for press in presses if press.has_moved]
    if not moved:
        return events, []
    return events, [
        f"The timestamp moves within {len(moved)} of the telephone events, first at {moved[0].time_s:.1f} s. "
        "It should stay at the event's start, and a receiver may take each packet for a new digit."
    ]


def _reports(stream: Stream, times_s: Floats) -> list[_Report]:
    rows, types = stream.rows, stream.identity.types_named(EVENTS)
    if not types or not stream.identity.is_readable:
        return []
    chosen = np.flatnonzero(np.isin(rows["type"], types) & (rows["size"] >= 4) & (seals(rows) != Seal.UNREADABLE))
    fields = rows[chosen][["timestamp", "marker", "head"]].tolist()
    return [
        _Report(time_s, sequence, timestamp, is_marked, head >> 24, bool(head >> 23 & 1), head & 0xFFFF)
        for time_s, sequence, (timestamp, is_marked, head) in zip(
            times_s[chosen].tolist(), stream.sequences[chosen].tolist(), fields, strict=True
        )
    ]
