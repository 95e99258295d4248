"""Follows the TCP connections that carry SIP, RTSP, RTP or TURN, and passes over the others at little cost."""

from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ..files import Frames, Integers, gather, ip_udp_header
from .census import STUN_COOKIE, opens_like_sip, opens_like_tls
from .payloads import Payloads, among
from .tcp_framings import Doubt, Framing, MessageSpan, find_start, rtp_header_in
from .tcp_order import OVERHEAD_BYTES, InOrder, SegmentOrder

_PORTS = (554, 3478, 5060, 8554)
_OTHER_OPENINGS = tuple(map(int.from_bytes, (b"GET ", b"POST", b"PUT ", b"HEAD", b"HTTP", b"SSH-")))
_CUT_EVERY_BYTES = 1 << 12
_TRIAL_BYTES = 1 << 15  # how much of a connection is searched for a first message
_MOST_SKIPPED_BYTES = 1 << 17  # and for the next one, once the place is lost
_ALL_TRIALS_BYTES = 1 << 20  # once so much was searched in vain, only connections that look promising are tried
_MOST_CONNECTIONS, _MOST_HELD_BYTES, _MOST_REMEMBERED, _MOST_SSRCS = 10_000, 1 << 26, 100_000, 64


@dataclass
class Messages:
    """Whole messages, each with its connection's packed addresses and the time at which it could be delivered."""

    texts: list[tuple[bytes, int, bytes]] = field(default_factory=list)
    packets: list[tuple[bytes, int, bytes]] = field(default_factory=list)

    def packets_as_udp(self) -> Frames:
        """The packets as if each had come in a datagram between the same ports."""
        return Frames.of_packets(
            [(ip_udp_header(addresses, len(data)) + data, time_ns, 0) for addresses, time_ns, data in self.packets]
        )


class _Connection:
    """One direction of a connection, from its segments to its messages."""

    def __init__(self, addresses: bytes, order: SegmentOrder) -> None:
        self.addresses = addresses
        self.order = order
        self.framing: Framing | None = None
        self.tried_bytes = 0
        self.skipped_bytes = 0
        self.gaps_in_packets = 0
        self._has_packets = False
        self._has_place = False
        self._ssrcs: set[bytes] = set()
        self._data = bytearray()
        self._stops: list[int] = []  # where each delivery ends in `_data`
        self._times_ns: list[int] = []
        self._new_bytes = 0

    @property
    def held_bytes(self) -> int:
        return self.order.held_bytes + len(self._data) + OVERHEAD_BYTES * len(self._stops)

    def take(self, deliveries: Iterable[InOrder], found: Messages) -> None:
        for data, time_ns, follows_gap in deliveries:
            if follows_gap:
                self._cut(found, is_all=True)
                self.gaps_in_packets += self._has_packets
            self._data += data
            self._stops.append(len(self._data))
            self._times_ns.append(time_ns)
            self._new_bytes += len(data) + OVERHEAD_BYTES
            if self._new_bytes >= _CUT_EVERY_BYTES:
                self._cut(found, is_all=False)

    def flush(self, found: Messages, is_all: bool) -> None:
        self.take(self.order.flush(), found)
        self._cut(found, is_all)

    def _cut(self, found: Messages, is_all: bool) -> None:
        """Takes the whole messages off the bytes in hand. With `is_all`, no more will follow on those."""
        data, at = bytes(self._data), 0
        while at < len(data):
            if not self._has_place or self.framing is None:
                is_last_try = is_all or self.tried_bytes > _TRIAL_BYTES
                start, framing = find_start(data, at, self.framing, self._ssrcs, is_last_try)
                self.skipped_bytes += start - at
                at = start
                if framing is None:
                    break
                self.framing, self._has_place = framing, True
            span = self.framing(data, at)
            if span is Doubt.NOT_HERE:
                self._has_place = False
                self.gaps_in_packets += self._has_packets
                self.skipped_bytes += 1
                at += 1
            elif isinstance(span, Doubt) or span.next > len(data):
                break
            else:
                self._hand_over(data, span, found)
                at = span.next
        if is_all:
            at, self._has_place = len(data), False
        first = bisect_left(self._stops, at + 1)
        self._stops, self._times_ns = [stop - at for stop in self._stops[first:]], self._times_ns[first:]
        self._new_bytes = 0
        del self._data[:at]

    def _hand_over(self, data: bytes, span: MessageSpan, found: Messages) -> None:
        if span.start == span.stop:  # a keep-alive
            self.skipped_bytes += 1
            return
        self.skipped_bytes = 0
        time_ns = self._times_ns[bisect_left(self._stops, span.stop)]
        (found.texts if span.is_text else found.packets).append((self.addresses, time_ns, data[span.start : span.stop]))
        self._has_packets |= not span.is_text
        if len(self._ssrcs) < _MOST_SSRCS and (header := rtp_header_in(data, span)):
            self._ssrcs.add(header[8:])


class Connections:
    """Each new connection is tried for a while. One that is given up is tried again when a segment looks promising."""

    def __init__(self) -> None:
        self.gaps_in_packets = 0
        """How many stretches are missing or unreadable in connections that carry packets, and not only text."""
        self._followed: dict[int, _Connection] = {}  # by flow, the longest idle first
        self._given_up: set[int] = set()
        self._first_numbers: dict[int, int] = {}
        self._wasted_bytes = 0

    def add(self, segments: Payloads) -> Messages:
        found = Messages()
        is_syn = gather(segments.data, segments.port_starts + 13, "u1") >> 1 & 1
        numbers = (gather(segments.data, segments.port_starts + 4, ">u4") + is_syn) % 2**32
        is_promising = _look_promising(segments)
        rows = np.flatnonzero(self._are_wanted(segments, is_promising) | is_syn)
        stops = np.minimum(segments.starts + segments.sizes, segments.ends)
        columns = segments.flows, numbers, is_syn, is_promising, segments.starts, stops, segments.times_ns
        for row, flow, number, opens, promises, start, stop, time_ns in zip(
            rows.tolist(), *(column[rows].tolist() for column in columns), strict=True
        ):
            if opens:
                self._note_syn(flow, number, found)
            if start < stop and (promises or flow not in self._given_up):
                if flow in self._followed and not self._followed[flow].order.could_hold(number):
                    self._close(flow, found)
                connection = self._followed.pop(flow, None) or self._open(flow, number, segments.addresses(row))
                self._followed[flow] = connection
                connection.take(connection.order.add(number, segments.data[start:stop], time_ns), found)
                self._judge(flow, stop - start, found)
        self._make_room(found)
        return found

    def finish(self) -> Messages:
        found = Messages()
        for flow in list(self._followed):
            self._close(flow, found)
        return found

    def _are_wanted(self, segments: Payloads, is_promising: Integers) -> Integers:
        """Whether each segment is of a flow that is followed or worth a trial."""
        rows = np.flatnonzero(segments.sizes > 0)
        flows, firsts = np.unique(segments.flows[rows], return_index=True)
        openings = gather(segments.data, segments.starts[rows[firsts]], ">u4")
        is_other = opens_like_tls(openings) | among(openings, _OTHER_OPENINGS)
        is_worth_trial = segments.have_port(*_PORTS)[rows[firsts]] | (self._wasted_bytes < _ALL_TRIALS_BYTES)
        followed = self._followed.keys() & flows.tolist()
        self._given_up.update(set(flows[is_other].tolist()) - followed)
        wanted = set(flows[is_worth_trial].tolist()) - self._given_up
        wanted.update(followed, segments.flows[is_promising].tolist())
        return np.isin(segments.flows, np.fromiter(wanted, np.int64, len(wanted)))

    def _note_syn(self, flow: int, number: int, found: Messages) -> None:
        if self._first_numbers.get(flow) != number:  # else it is a repeat
            if flow in self._followed:
                self._close(flow, found)
            self._first_numbers[flow] = number

    def _open(self, flow: int, number: int, addresses: bytes) -> _Connection:
        self._given_up.discard(flow)
        first = self._first_numbers.get(flow)
        if first is not None and (number - first) % 2**32 < _TRIAL_BYTES:
            return _Connection(addresses, SegmentOrder(first, is_first=True))
        return _Connection(addresses, SegmentOrder(number, is_first=False))

    def _judge(self, flow: int, new_bytes: int, found: Messages) -> None:
        """Gives a connection up if it shows no messages."""
        connection = self._followed[flow]
        if connection.framing is None:
            connection.tried_bytes += new_bytes + OVERHEAD_BYTES
            self._wasted_bytes += new_bytes + OVERHEAD_BYTES
            if connection.tried_bytes <= _TRIAL_BYTES:
                return
            connection.flush(found, is_all=False)
        if connection.framing is None or connection.skipped_bytes > _MOST_SKIPPED_BYTES:
            self._close(flow, found)
            self._given_up.add(flow)
        else:
            self._wasted_bytes -= connection.tried_bytes
            connection.tried_bytes = 0

    def _close(self, flow: int, found: Messages) -> None:
        connection = self._followed.pop(flow)
        connection.flush(found, is_all=True)
        self.gaps_in_packets += connection.gaps_in_packets

    def _make_room(self, found: Messages) -> None:
        held_bytes = sum(connection.held_bytes for connection in self._followed.values())
        while len(self._followed) > _MOST_CONNECTIONS or held_bytes > _MOST_HELD_BYTES:
            flow = next(iter(self._followed))
            held_bytes -= self._followed[flow].held_bytes
            self._close(flow, found)
        for remembered in (self._given_up, self._first_numbers):
            if len(remembered) > _MOST_REMEMBERED:
                remembered.clear()


def _look_promising(segments: Payloads) -> Integers:
    """Whether each begins as SIP, RTSP or STUN does, or is exactly one RTP packet behind its length."""
    first, second, sizes = segments.numbers_at(0, ">u4"), segments.numbers_at(4, ">u4"), segments.sizes
    is_text = opens_like_sip(first) | (first == int.from_bytes(b"RTSP"))
    is_stun = (second == STUN_COOKIE) | (segments.numbers_at(6, ">u4") == STUN_COOKIE)
    is_counted = (first >> 16 == sizes - 2) & (first >> 14 & 3 == 2)
    has_channel = (first >> 30 == 1) | (first >> 24 == ord("$"))
    is_in_channel = has_channel & ((sizes - 4 - (first & 0xFFFF)) >> 2 == 0) & (second >> 30 == 2)
    return (sizes >= 8) & (is_text | is_stun | is_counted | is_in_channel)
