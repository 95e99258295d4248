"""Sorts a capture's packets into streams, each with its packets in order and on one time line."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..sdp import CLOCK_RATES, Format
from ..wrap import SEQUENCE_BITS, TIMESTAMP_BITS, wrapped_steps
from .drift import Floats
from .files import Integers
from .formats import EVENTS, Identity, identify
from .model.addresses import Flow, join_moved
from .model.discontinuities import Break, Cause, Discontinuity, notes_on
from .model.evidence import ROUTE_CHANGE_S
from .model.gaps import Other, beyond_any_rate
from .model.repeats import DistinctPackets
from .model.timeline import Timeline, read_stream
from .reader import Capture, Endpoint, Table

_MOST_OTHERS = 50


@dataclass(frozen=True)
class Stream:
    """`rows` has each packet once, in the order of sending.

    Its `sequences` count from 0, through wraps and restarts, and skip only what was lost.
    """

    source: Endpoint
    destination: Endpoint
    ssrc: int
    identity: Identity
    rows: Table
    sequences: Integers
    reordered: int
    duplicates: int
    capture_copies: int
    timeline: Timeline | None
    """None where the clock rate is unknown, or the stream holds only telephone events."""
    notes: list[str]
    discontinuities: list[Discontinuity]
    addresses: list[tuple[Endpoint, Endpoint]]
    """Each source and destination that it had, beginning with the first."""

    @property
    def clock_rate(self) -> int:
        """That of the commonest payload type that has one."""
        counts = np.bincount(self.rows["type"])
        formats = sorted(
            self.identity.formats.items(),
            key=lambda item: (not item[1].clock_rate, item[1].name == EVENTS, -counts[item[0]]),
        )
        return formats[0][1].clock_rate

    def goes_to_port(self, port: int | None) -> bool:
        """Whether it did at any time. None stands for any port."""
        return any(port in (None, destination[1]) for _, destination in self.addresses)


def find_streams(capture: Capture, told: Mapping[int | None, Format]) -> Iterator[Stream]:
    """The streams in the order of their first packets. `told` is the user's word on payload types."""
    media_by_port = defaultdict(list)
    for entry in capture.media:
        media_by_port[entry[1].port].append(entry)
    flows = join_moved(
        {
            name: rows
            for name, rows in capture.streams.items()
            if _counts_like_rtp(rows, is_announced=name[0][1] in media_by_port or name[1][1] in media_by_port)
        }
    )
    by_receiver, by_ends = defaultdict(list), defaultdict(list)
    for flow in flows:
        by_receiver[flow.name[1]].append(flow)
        by_ends[flow.name[:2]].append(flow)
    for flow in flows:
        source, destination, _ = flow.name
        ports = dict.fromkeys(port for ends in flow.addresses for _, port in reversed(ends))
        media = [entry for port in ports for entry in media_by_port[port]]
        # A server's one port for all its calls has too many senders to tell which stands in for which.
        beside = by_receiver[destination] if len(by_receiver[destination]) <= _MOST_OTHERS else by_ends[flow.name[:2]]
        packets = DistinctPackets.of(flow.rows)
        identity = identify(packets.rows, source, destination, media, told)
        stream = _stream(flow, packets, identity, [other for other in beside[:_MOST_OTHERS] if other is not flow])
        yield replace(stream, notes=capture.transport_notes.get(flow.name, []) + stream.notes)


def _stream(flow: Flow, packets: DistinctPackets, identity: Identity, beside: Sequence[Flow]) -> Stream:
    rows, began_ns = packets.rows, int(flow.rows["time_ns"][0])
    times_s, steps = (rows["time_ns"] - began_ns) / 1e9, np.diff(packets.sequences)
    others = [Other(other.name[2], other.rows["time_ns"], began_ns) for other in beside]
    reading = read_stream(rows, packets.sequences, packets.duplicates_ns, identity, others)
    if reading:
        leaps = reading.restarts
        steps -= reading.skipped
    else:
        leaps = beyond_any_rate(times_s, steps - 1)
        steps[leaps] = 1
    found = [_restart(rows, times_s, row) for row in np.union1d(packets.restarts, leaps).tolist()]
    found += _moves(flow, began_ns) + (reading.discontinuities if reading else [])
    found.sort(key=lambda each: each.time_s)
    return Stream(
        *flow.name,
        identity,
        rows,
        np.concatenate([[0], np.cumsum(steps)]),
        packets.reordered,
        packets.duplicates,
        packets.capture_copies,
        timeline=reading.timeline if reading else None,
        notes=identity.notes + notes_on(found),
        discontinuities=_with_jumps_in_restarts(found),
        addresses=flow.addresses,
    )


def _restart(rows: Table, times_s: Floats, row: int) -> Discontinuity:
    before, after = rows["sequence"][row : row + 2].tolist()
    text = f"The sequence numbers start anew, with {after} after {before}. That is not counted as loss."
    return Discontinuity(round(float(times_s[row + 1]), 3), Break.RESTART, Cause.SENDER, 0.0, 0, text)


def _with_jumps_in_restarts(found: list[Discontinuity]) -> list[Discontinuity]:
    """A sender that starts anew mostly does so with both its counters, which is one event."""
    restarts_s = np.array([each.time_s for each in found if each.kind == Break.RESTART])
    return [
        each
        for each in found
        if each.kind != Break.TIMESTAMP_JUMP or not np.any(np.abs(restarts_s - each.time_s) < ROUTE_CHANGE_S)
    ]


def _moves(flow: Flow, began_ns: int) -> list[Discontinuity]:
    found, last_source = [], flow.name[0]
    for time_ns, source, destination in flow.moves:
        way, (address, port) = ("go to", destination) if source == last_source else ("come from", source)
        text = f"The packets now {way} {address} port {port}."
        found.append(
            Discontinuity(round((time_ns - began_ns) / 1e9, 3), Break.ADDRESS_CHANGE, Cause.UNKNOWN, 0, 0, text)
        )
        last_source = source
    return found


def _counts_like_rtp(rows: Table, is_announced: bool) -> bool:
    """Other protocols pass for RTP in one packet, but do not count up as it does."""
    rows = rows[:2000]
    rows = rows.take(np.sort(np.unique(rows["sequence"], return_index=True)[1]))
    steps = wrapped_steps(rows["sequence"], SEQUENCE_BITS)
    is_enough = len(steps) >= 2 or (len(steps) == 1 and (is_announced or steps[0] == 1))
    if not is_enough or np.count_nonzero(np.bincount(rows["type"])) > 8:
        return False
    if np.mean(np.abs(steps) <= 50) > 0.6:
        return True
    # With most of its packets lost, a stream still shows by its timestamps, which keep time with the arrivals.
    waits_s = np.maximum(np.diff(rows["time_ns"]) / 1e9, 1e-3)
    rates = wrapped_steps(rows["timestamp"], TIMESTAMP_BITS) / waits_s
    is_in_step = (steps > 0) & (steps < 1000 * waits_s)
    return any(np.mean(is_in_step & (np.abs(rates / rate - 1) < 0.2)) > 0.6 for rate in CLOCK_RATES)
