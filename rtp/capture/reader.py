"""Reads a capture into one table of all that looks like RTP, with the signalling around it."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..sdp import Media
from .files import Frames, Integers, read_frames
from .wire.candidates import Candidates, Name, Table, looks_like_rtp
from .wire.census import Census, PacketKind, kinds_of_datagrams, kinds_of_segments
from .wire.envelopes import open_tzsp
from .wire.layers import Leftovers, peel
from .wire.payloads import Endpoint, Payloads, endpoints
from .wire.signalling import SeenSignalling, SeenSip
from .wire.tcp import Connections, Messages
from .wire.turn import Channels, Route, open_turn, route_of

__all__ = ["Capture", "Endpoint", "Name", "SeenSip", "Table", "read_capture"]

_DEEPEST_NESTING = 8  # fragments of a tunnel that holds fragments, and so on
_MOST_HANDSHAKES = 100_000


@dataclass
class Capture:
    """`streams` holds each candidate's rows in the order of arrival, by source, destination and SSRC."""

    streams: dict[Name, Table] = field(default_factory=dict)
    media: list[tuple[int, Media]] = field(default_factory=list)
    """Each with the time at which it was seen."""
    echoes: dict[tuple[bool, int], int] = field(default_factory=dict)
    syns: list[tuple[int, Endpoint, Endpoint]] = field(default_factory=list)
    """The time, the client and the server of each TCP SYN."""
    sip: list[SeenSip] = field(default_factory=list)
    handshakes: dict[tuple[Endpoint, Endpoint], tuple[int, str]] = field(default_factory=dict)
    """By source and destination: when keys were first being agreed there, and whether by "ZRTP" or "DTLS"."""
    packets: list[bytes] = field(default_factory=list)
    frames: int = 0
    first_ns: int = 0
    last_ns: int = 0
    warnings: list[str] = field(default_factory=list)
    transport_notes: dict[Name, list[str]] = field(default_factory=dict)
    """For each of `streams`: whether it went through a TURN relay or over TCP, in sentences."""
    census: Census = field(default_factory=Census)


def read_capture(path: Path, keep: Collection[int] = ()) -> Capture:
    """Whole packets are kept only for the SSRCs in `keep`, so memory does not grow with the size of packets."""
    reading = _Reading(keep)
    for frames in read_frames(path, reading.capture.warnings):
        reading.add(frames)
    return reading.finish()


class _Reading:
    """Hands each piece of a file to those that collect from it."""

    def __init__(self, keep: Collection[int]) -> None:
        self.capture = Capture()
        self._leftovers = Leftovers(census=self.capture.census)
        self._candidates = Candidates(keep)
        self._signalling = SeenSignalling()
        self._connections = Connections()
        self._channels = Channels()
        self._handshakes: dict[tuple[int, bool], tuple[int, str, Route]] = {}  # by flow, and by whether over TCP

    def add(self, outer: Frames) -> None:
        if not len(outer.starts):
            return
        capture, level = self.capture, [outer]
        if not capture.frames:
            capture.first_ns = int(outer.times_ns[0])
        capture.frames += len(outer.starts)
        capture.last_ns = max(capture.last_ns, int(outer.times_ns.max()))
        for _ in range(_DEEPEST_NESTING):
            capture.first_ns = min([capture.first_ns, *(int(frames.times_ns.min()) for frames in level)])
            level = [inner for frames in level for inner in self._add_frames(frames)]

    def finish(self) -> Capture:
        self._add_messages(self._connections.finish())
        capture = self.capture
        capture.streams, capture.transport_notes = self._candidates.streams(self._channels)
        capture.packets = self._candidates.packets
        capture.sip, capture.media = self._signalling.messages(), self._signalling.media()
        capture.echoes = self._leftovers.echoes
        capture.syns = [(time_ns, *endpoints(addresses)) for time_ns, addresses in self._leftovers.syns]
        for time_ns, protocol, route in sorted(self._handshakes.values(), key=lambda entry: entry[0]):
            capture.handshakes.setdefault(self._channels.with_peer(route).ends, (time_ns, protocol))
        capture.warnings += self._warnings()
        return capture

    def _warnings(self) -> Iterator[str]:
        census = self.capture.census
        if census.unknown_links and not census.packets.total():
            yield f"No IP packets were found in link type {min(census.unknown_links)}."
        if (gaps := self._connections.gaps_in_packets) and self._candidates.has_any_over_tcp:
            yield (
                f"The capture garbles or lacks bytes of RTP over TCP in {gaps} place{'s' * (gaps > 1)}. "
                "The packets there count as lost, though TCP will have delivered them."
            )
        if self._leftovers.batched > 0.7 * self.capture.frames:
            yield (
                "NFLOG seems to have given these packets the times of their batches, which shows as jitter and delay. "
                "Capture on an interface, or log with --nflog-threshold 1."
            )
        if self._signalling.left_out:
            yield f"Only the first {len(self.capture.sip)} SIP messages are read."

    def _add_frames(self, frames: Frames) -> list[Frames]:
        """Returns the frames within them."""
        peeled = peel(frames, self._leftovers)
        others = self._take_rtp(peeled.datagrams, is_over_tcp=False)
        if len(peeled.datagrams) - len(others) == len(frames.starts):
            return []
        inner, captured_sizes = peeled.inner, frames.ends - frames.starts
        # For each frame: whether it needs no search for SDP, holds a whole message, or holds a piece of one.
        is_done, is_whole, is_piece = peeled.is_wrapper, np.zeros(len(frames.starts), bool), peeled.is_fragment
        is_done[peeled.datagrams.frames] = True
        if others:
            rows, mirrored = open_tzsp(others)
            if rows.size:
                inner, others = [*inner, mirrored], others.without(rows)
            for rest in self._sort(others, is_over_tcp=False):
                is_done[rest.frames], is_whole[rest.frames], is_piece[rest.frames] = False, ~rest.is_cut, rest.is_cut
                self.capture.census.count_cut(captured_sizes[rest.frames[rest.is_cut & (rest.starts + 12 > rest.ends)]])
        if peeled.segments:
            is_piece[peeled.segments.frames] = True
            self._add_segments(peeled.segments, captured_sizes)
        self._signalling.search(frames, is_done, is_whole, is_piece)
        return inner

    def _add_segments(self, segments: Payloads, captured_sizes: Integers) -> None:
        self._add_messages(self._connections.add(segments))
        segments = segments.take(np.flatnonzero(segments.sizes))
        kinds = kinds_of_segments(segments)
        self.capture.census.count_flows(segments, kinds)
        self.capture.census.count_cut(captured_sizes[segments.frames[segments.is_cut & (kinds != PacketKind.TLS)]])

    def _add_messages(self, messages: Messages) -> None:
        for text in messages.texts:
            self._signalling.add_from_tcp(*text)
        if messages.packets:
            datagrams = peel(messages.packets_as_udp(), Leftovers()).datagrams
            self._sort(self._take_rtp(datagrams, is_over_tcp=True), is_over_tcp=True)

    def _take_rtp(self, datagrams: Payloads, is_over_tcp: bool) -> Payloads:
        """Returns the others."""
        is_rtp = looks_like_rtp(datagrams)
        if is_rtp.any():
            self._candidates.add(datagrams if is_rtp.all() else datagrams.take(np.flatnonzero(is_rtp)), is_over_tcp)
            if not is_over_tcp:
                self.capture.census.count(PacketKind.LIKE_RTP, is_rtp)
        return datagrams.take(np.flatnonzero(~is_rtp))

    def _sort(self, others: Payloads, is_over_tcp: bool) -> list[Payloads]:
        """Takes what is of use from datagrams that are not bare RTP. Returns those that hold no RTP at all."""
        rows, relayed = open_turn(others)
        groups = [others.without(rows), self._take_rtp(relayed, is_over_tcp)] if rows.size else [others]
        for group in filter(len, groups):
            kinds = kinds_of_datagrams(group)
            if not is_over_tcp:  # those were counted as segments
                self.capture.census.count_flows(group, kinds)
            self._channels.note_bindings(group.take(np.flatnonzero(kinds == PacketKind.STUN)))
            for kind in (PacketKind.ZRTP, PacketKind.DTLS):
                self._note_handshakes(group, np.flatnonzero(kinds == kind), kind.name, is_over_tcp)
            for row in np.flatnonzero((kinds == PacketKind.SIP) & ~group.is_cut).tolist():
                self._signalling.add_sip(group.addresses(row), int(group.times_ns[row]), group.content(row))
        return groups

    def _note_handshakes(self, datagrams: Payloads, rows: Integers, protocol: str, is_over_tcp: bool) -> None:
        flows, firsts = np.unique(datagrams.flows[rows], return_index=True)
        for flow, row in zip(flows.tolist(), rows[firsts].tolist(), strict=True):
            if (flow, is_over_tcp) not in self._handshakes and len(self._handshakes) < _MOST_HANDSHAKES:
                self._handshakes[flow, is_over_tcp] = int(datagrams.times_ns[row]), protocol, route_of(datagrams, row)
