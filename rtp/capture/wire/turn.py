"""Takes off what TURN (RFC 8656) puts around the packets between a client and its relay."""

import ipaddress
import struct
from dataclasses import dataclass, replace

import numpy as np

from ..files import Integers, gather
from .census import STUN_COOKIE
from .payloads import Endpoint, Payloads, among, endpoints, mixed

_CHANNEL_BIND, _SEND, _DATA = 0x0009, 0x0016, 0x0017
_CHANNEL_NUMBER, _PEER_ADDRESS, _CONTENT = 0x000C, 0x0012, 0x0013
_GTP_CONTROL_PORT = 2123
_MOST_ATTRIBUTES, _MOST_BINDINGS = 16, 100_000


@dataclass(frozen=True)
class Route:
    """The way that a packet took. A relayed one has a channel, a peer, or both."""

    source: Endpoint
    destination: Endpoint
    channel: int | None = None
    peer: Endpoint | None = None
    is_to_peer: bool = False

    @property
    def ends(self) -> tuple[Endpoint, Endpoint]:
        """The source and the destination, with the peer in the place of its relay."""
        if self.peer is None:
            return self.source, self.destination
        return (self.source, self.peer) if self.is_to_peer else (self.peer, self.destination)

    @property
    def relay(self) -> Endpoint:
        """Holds only if the peer is known."""
        return self.destination if self.is_to_peer else self.source


def route_of(payloads: Payloads, row: int) -> Route:
    route = Route(*endpoints(payloads.addresses(row)))
    if payloads.turn_starts is None:
        return route
    message = payloads.data[payloads.turn_starts[row] : payloads.ends[row]]
    kind = int.from_bytes(message[:2])
    if kind in (_SEND, _DATA):
        return replace(route, peer=_peer_in(message), is_to_peer=kind == _SEND)
    return replace(route, channel=kind)


class Channels:
    """Which peer each channel leads to, from the requests that bound them."""

    def __init__(self) -> None:
        self._peers: dict[tuple[Endpoint, Endpoint, int | None], Endpoint] = {}

    def note_bindings(self, stun: Payloads) -> None:
        for row in np.flatnonzero(stun.numbers_at(0, ">u2") == _CHANNEL_BIND).tolist():
            message = stun.content(row)
            number, peer = _attributes(message).get(_CHANNEL_NUMBER), _peer_in(message)
            if number and peer and len(self._peers) < _MOST_BINDINGS:
                self._peers[*endpoints(stun.addresses(row)), int.from_bytes(number[:2])] = peer

    def with_peer(self, route: Route) -> Route:
        if peer := self._peers.get((route.source, route.destination, route.channel)):
            return replace(route, peer=peer, is_to_peer=True)
        if peer := self._peers.get((route.destination, route.source, route.channel)):
            return replace(route, peer=peer, is_to_peer=False)
        return route


def open_turn(datagrams: Payloads) -> tuple[Integers, Payloads]:
    """The datagrams that are ChannelData or Send or Data indications, and what they carry."""
    kinds, sizes = np.divmod(datagrams.numbers_at(0, ">u4"), 1 << 16)
    padding = datagrams.sizes - 4 - sizes
    is_relayed = (kinds >> 14 == 1) & (padding >= 0) & (padding < 4) & (datagrams.starts + 4 <= datagrams.ends)
    is_relayed &= ~datagrams.have_port(_GTP_CONTROL_PORT)  # its header looks the same
    starts, peers = datagrams.starts + 4, kinds.copy()
    rows = np.flatnonzero(among(kinds, (_SEND, _DATA)) & (datagrams.numbers_at(4, ">u4") == STUN_COOKIE))
    if rows.size:
        starts[rows], sizes[rows], peers[rows] = _open_indications(datagrams.take(rows))
        is_relayed[rows] = sizes[rows] > 0
    rows = np.flatnonzero(is_relayed)
    outer = datagrams.take(rows)
    flows = mixed(outer.flows, peers[rows])
    return rows, replace(outer, starts=starts[rows], sizes=sizes[rows], flows=flows, turn_starts=outer.starts)


def _open_indications(messages: Payloads) -> tuple[Integers, Integers, Integers]:
    """Where each one's content starts, its size (0 if it has none), and a hash of its peer."""
    data, at, stops = messages.data, messages.starts + 20, messages.starts + messages.sizes
    starts, sizes, peers = np.zeros((3, len(messages)), np.int64)
    left = np.arange(len(messages))
    for _ in range(_MOST_ATTRIBUTES):
        if not (left := left[at[left] + 4 <= np.minimum(stops, messages.ends)[left]]).size:
            break
        kinds, lengths = np.divmod(gather(data, at[left], ">u4"), 1 << 16)
        is_content = (kinds == _CONTENT) & (at[left] + 4 + lengths <= stops[left])
        starts[left[is_content]], sizes[left[is_content]] = at[left[is_content]] + 4, lengths[is_content]
        rows = left[(kinds == _PEER_ADDRESS) & (at[left] + 4 + lengths <= messages.ends[left])]
        # An IPv6 address is masked with the transaction's number, which is new in each message.
        rest = [
            (gather(data, at[rows] + 12 + offset, ">u4") ^ gather(data, messages.starts[rows] + 8 + offset, ">u4"))
            * (gather(data, at[rows] + 5, "u1") == 2)
            for offset in (0, 4, 8)
        ]
        peers[rows] = mixed(gather(data, at[rows] + 4, "<i8"), *rest)
        at[left] += 4 + ((lengths + 3) & ~3)
    return starts, sizes, peers


def _attributes(message: bytes) -> dict[int, bytes]:
    found: dict[int, bytes] = {}
    at, end = 20, min(len(message), 20 + int.from_bytes(message[2:4]))
    for _ in range(_MOST_ATTRIBUTES):
        if at + 4 > end:
            break
        kind, size = struct.unpack_from("!HH", message, at)
        found.setdefault(kind, message[at + 4 : at + 4 + size])
        at += 4 + size + -size % 4
    return found


def _peer_in(message: bytes) -> Endpoint | None:
    value = _attributes(message).get(_PEER_ADDRESS, b"")
    if (value[1:2], len(value)) not in ((b"\1", 8), (b"\2", 20)):
        return None
    host = bytes(masked ^ mask for masked, mask in zip(value[4:], message[4:20], strict=False))
    return str(ipaddress.ip_address(host)), int.from_bytes(value[2:4]) ^ STUN_COOKIE >> 16
