"""One-way delay from two captures of the same packets (TS 26.132 Annex C)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .drift import Floats, find_drift
from .files import Integers
from .model.timeline import Timeline
from .reader import Capture, Table
from .streams import Stream

_SKEW_NEEDS_NS = 10 * 10**9


@dataclass(frozen=True)
class ClockLink:
    """How far the second capture's clock is ahead of the first's."""

    offset_s: float
    at_ns: int
    slope: float | None = None
    ping_round_trip_s: float | None = None

    def offsets_s(self, times_ns: Floats) -> Floats:
        return self.offset_s + (self.slope or 0) * (times_ns - self.at_ns) / 1e9


def link_by_ping(first: Capture, second: Capture) -> ClockLink | None:
    """From the quickest ping that both captures hold, taking its path as symmetric.

    Pings at least 10 s apart also give the skew between the clocks.
    """
    pings = []
    for is_reply, number in first.echoes:
        keys = (False, number), (True, number)
        if not is_reply and all(key in capture.echoes for key in keys for capture in (first, second)):
            out_ns, back_ns = (second.echoes[key] - first.echoes[key] for key in keys)
            pings.append((abs(out_ns - back_ns) / 1e9, (out_ns + back_ns) / 2e9, first.echoes[keys[0]]))
    if not pings:
        return None
    round_trip_s, offset_s, at_ns = min(pings)
    # Only a ping about as quick is as good a witness: Annex C also pings over the slow radio path.
    far = [ping for ping in pings if abs(ping[2] - at_ns) >= _SKEW_NEEDS_NS and ping[0] < 2 * round_trip_s + 0.0005]
    other = max(far, key=lambda ping: abs(ping[2] - at_ns), default=None)
    return ClockLink(offset_s, at_ns, other and (other[1] - offset_s) / ((other[2] - at_ns) / 1e9), round_trip_s)


def known_link(first: Capture, second: Capture, offset_ms: float | None) -> ClockLink | None:
    """How the two clocks are related: by the offset if one is given, or else by a ping that both captures hold."""
    return link_by_ping(first, second) if offset_ms is None else ClockLink(offset_ms / 1000, first.first_ns)


@dataclass(frozen=True)
class OneWayDelay:
    """One stream's delay. Direction "send" is from the first capture to the second, and "receive" the way back."""

    ssrc: int
    direction: str
    packets: int
    min_ms: float
    mean_ms: float
    median_ms: float
    max_ms: float


@dataclass(frozen=True)
class Passage:
    """A stream of the first capture, with how much later the second saw each packet and its duplicate, or NaN."""

    stream: Stream
    timeline: Timeline
    differences_s: Floats
    duplicates_s: Floats

    @property
    def arrived(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.differences_s)

    def on_one_clock_s(self, link: ClockLink) -> Floats:
        return (self.differences_s - link.offsets_s(self.timeline.rows["time_ns"]))[self.arrived]

    def is_forward(self, link: ClockLink | None) -> bool:
        """Whether it goes from the first capture to the second. With unrelated clocks, jitter tells: it only grows."""
        if link:
            return bool(np.median(self.on_one_clock_s(link)) >= 0)
        here_s = (self.timeline.arrivals_s - self.timeline.media_s)[self.arrived]
        there_s = here_s + self.differences_s[self.arrived]
        return bool(np.abs(np.diff(there_s)).sum() >= 0.8 * np.abs(np.diff(here_s)).sum() - 1e-6 * len(here_s))

    def one_way_delay(self, link: ClockLink, tethering_s: float) -> OneWayDelay:
        """The delay in whichever direction the stream goes, less that of the link over which a phone is tethered."""
        is_forward = self.is_forward(link)
        delays_ms = 1000 * ((1 if is_forward else -1) * self.on_one_clock_s(link) - tethering_s)
        figures = (round(float(figure(delays_ms)), 3) for figure in (np.min, np.mean, np.median, np.max))
        return OneWayDelay(self.stream.ssrc, "send" if is_forward else "receive", len(delays_ms), *figures)

    def with_drift(self, link: ClockLink) -> ClockLink:
        """The link, with the skew between the clocks taken from these packets if pings have not given it."""
        if link.slope is not None:
            return link
        times_s = np.maximum.accumulate(self.timeline.arrivals_s[self.arrived])
        return replace(link, slope=find_drift(times_s, self.differences_s[self.arrived]).sure_slope)

    def watched_span(self, shifts_s: Floats, second: Capture) -> slice:
        """The packets that were due while the second capture ran. Those before and after are not known to be lost.

        `shifts_s` is the part of each packet's time difference that is not delay.
        """
        due_ns = self.timeline.rows["time_ns"] + 1e9 * (shifts_s + np.nanmedian(self.differences_s - shifts_s))
        watched = np.flatnonzero(self.arrived | ((due_ns >= second.first_ns) & (due_ns <= second.last_ns)))
        return slice(watched[0], watched[-1] + 1)


def find_passages(first: Sequence[Stream], second: Sequence[Stream], link: ClockLink | None) -> list[Passage]:
    """Finds the same stream in both captures: by SSRC and addresses, or, behind a NAT, by SSRC and order."""
    passages, free = [], list(second)
    for stream in first:
        candidates = [index for index, other in enumerate(free) if other.ssrc == stream.ssrc]
        if candidates:
            ends = (stream.source, stream.destination)
            other = free.pop(max(candidates, key=lambda index: (free[index].source, free[index].destination) == ends))
            if stream.timeline and other.timeline:
                passages.append(_passage(stream, stream.timeline, other.timeline, link))
    return [passage for passage in passages if passage.arrived.any()]


def _passage(stream: Stream, here: Timeline, there: Timeline, link: ClockLink | None) -> Passage:
    ours, theirs = _same_packets(here.rows, there.rows, link)
    differences_s, duplicates_s = np.full((2, len(here.rows)), np.nan)
    differences_s[ours] = (there.rows["time_ns"][theirs] - here.rows["time_ns"][ours]) / 1e9
    duplicates_s[ours] = differences_s[ours] + (there.duplicate_arrivals_s - there.arrivals_s)[theirs]
    return Passage(stream, here, differences_s, duplicates_s)


def _same_packets(here: Table, there: Table, link: ClockLink | None) -> tuple[Integers, Integers]:
    """The rows of the packets that both hold.

    A sender that plays a file again repeats its headers. Each such packet is matched with the one that is nearest in
    time. With unrelated clocks, the first packet that both hold is taken to be of the same play.
    """
    keys, their_keys = (rows["timestamp"].astype(np.int64) << 16 | rows["sequence"] for rows in (here, there))
    _, ours, theirs = np.intersect1d(keys, their_keys, return_indices=True)
    distinct, which = np.unique(np.append(keys, their_keys), return_inverse=True)
    if not ours.size or len(distinct) == len(keys) + len(their_keys) - len(ours):
        return ours, theirs
    offset_ns = int(1e9 * link.offset_s if link else np.median(there["time_ns"][theirs] - here["time_ns"][ours]))
    times_ms = (np.append(here["time_ns"] + offset_ns, there["time_ns"]) - there["time_ns"][0]) // 10**6
    # One number that orders by header, and then by time.
    own, their = np.split(which * (2 * np.ptp(times_ms) + 1) + times_ms, [len(keys)])
    order = np.argsort(own)
    nearest = order[np.searchsorted((own[order][1:] + own[order][:-1]) // 2, their)]
    is_same = keys[nearest] == their_keys
    return nearest[is_same], np.flatnonzero(is_same)
