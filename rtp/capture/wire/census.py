"""Tells the kinds of traffic apart by their first bytes, and counts them, to say what a capture with no RTP holds."""

from collections import Counter
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from ..files import Integers
from .payloads import Payloads, among

STUN_COOKIE, ZRTP_COOKIE = 0x2112A442, 0x5A525450

_SIP_WORDS = b"SIP/ INVI ACK_ BYE_ CANC OPTI REGI PRAC SUBS NOTI PUBL INFO REFE MESS UPDA"
_SIP_OPENINGS = tuple(int.from_bytes(word.replace(b"_", b" ")) for word in _SIP_WORDS.split())
_FLOWS_OF_EACH_PIECE, _MOST_FLOWS = 8, 10_000


class PacketKind(IntEnum):
    OTHER_UDP = 0
    OTHER_TCP = 1
    OTHER_IP = 2
    SIP = 3
    RTCP = 4
    STUN = 5
    ZRTP = 6
    DTLS = 7
    TLS = 8
    QUIC = 9
    IPSEC = 10
    WIREGUARD = 11
    OPENVPN = 12
    DNS = 13
    ICMP = 14
    SCTP = 15
    LIKE_RTP = 16
    ENCRYPTED_WIFI = 17
    NOT_IP = 18
    FRAGMENT = 19


@dataclass
class Census:
    packets: Counter[PacketKind] = field(default_factory=Counter)
    """The innermost packets of tunnels. TCP segments count only if they hold data."""
    flows: Counter[tuple[PacketKind, bytes]] = field(default_factory=Counter)
    """The packets of the busier flows, by their packed addresses. The counts may be too low."""
    unknown_links: Counter[int] = field(default_factory=Counter)
    cut_short: int = 0
    """How many packets lack bytes without which RTP cannot be found in them."""
    longest_cut: int = 0
    """The most bytes that were captured of one of those."""

    def count(self, kind: PacketKind, chosen: Integers) -> None:
        self.packets[kind] += int(np.count_nonzero(chosen))

    def count_cut(self, captured_sizes: Integers) -> None:
        self.cut_short += len(captured_sizes)
        self.longest_cut = max(self.longest_cut, int(captured_sizes.max(initial=0)))

    def count_flows(self, payloads: Payloads, kinds: Integers) -> None:
        for kind in np.flatnonzero(np.bincount(kinds)).tolist():
            rows = np.flatnonzero(kinds == kind)
            self.packets[PacketKind(kind)] += len(rows)
            if len(self.flows) < _MOST_FLOWS:
                _, firsts, counts = np.unique(payloads.flows[rows], return_index=True, return_counts=True)
                for place in np.argsort(-counts)[:_FLOWS_OF_EACH_PIECE].tolist():
                    self.flows[PacketKind(kind), payloads.addresses(rows[firsts[place]])] += int(counts[place])


def opens_like_sip(openings: Integers) -> Integers:
    """Takes the first four bytes of payloads."""
    return among(openings, _SIP_OPENINGS)


def opens_like_tls(openings: Integers) -> Integers:
    return (openings >> 26 == 20 >> 2) & (openings >> 8 & 0xFFFC == 0x0300)


def kinds_of_datagrams(datagrams: Payloads) -> Integers:
    """For datagrams that are not RTP. The first rule that fits decides."""
    openings, seconds, sizes = datagrams.numbers_at(0, ">u4"), datagrams.numbers_at(4, ">u4"), datagrams.sizes
    firsts, is_seen = openings >> 24, np.minimum(sizes, datagrams.ends - datagrams.starts) >= 8
    is_dtls = (firsts >= 20) & (firsts <= 25) & among(openings >> 8 & 0xFFFF, (0xFEFF, 0xFEFD)) & (sizes >= 13)
    is_wireguard = among(openings, (1 << 24, 2 << 24, 3 << 24)) & among(sizes, (148, 92, 64))
    rules = {
        PacketKind.STUN: is_seen & (firsts < 4) & (seconds == STUN_COOKIE),
        PacketKind.ZRTP: is_seen & (firsts >> 4 == 1) & (seconds == ZRTP_COOKIE),
        PacketKind.DNS: datagrams.have_port(53, 5353),
        PacketKind.DTLS: is_seen & is_dtls & (openings & 0xFF == 0),  # the upper byte of the epoch
        PacketKind.SIP: is_seen & opens_like_sip(openings),
        PacketKind.WIREGUARD: is_seen & (is_wireguard | ((openings == 4 << 24) & (sizes >= 32))),
        PacketKind.IPSEC: datagrams.have_port(500, 4500),
        PacketKind.OPENVPN: datagrams.have_port(1194),
        PacketKind.QUIC: is_seen & (firsts & 0x40 > 0) & datagrams.have_port(443),
        PacketKind.RTCP: is_seen & (firsts >> 6 == 2) & (openings >> 21 & 7 == 6),
    }
    return np.select(list(rules.values()), list(rules), PacketKind.OTHER_UDP)


def kinds_of_segments(segments: Payloads) -> Integers:
    """A segment may begin anywhere in a message, so it is of the kind that any segment of its flow shows."""
    openings = segments.numbers_at(0, ">u4")
    rules = {
        PacketKind.SIP: opens_like_sip(openings) & segments.have_port(5060) | (openings == _SIP_OPENINGS[0]),
        PacketKind.TLS: opens_like_tls(openings),
        PacketKind.STUN: segments.numbers_at(4, ">u4") == STUN_COOKIE,
    }
    shown = [np.isin(segments.flows, segments.flows[fits]) for fits in rules.values()]
    return np.select(shown, list(rules), PacketKind.OTHER_TCP)
