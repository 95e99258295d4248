"""From captured frames to UDP datagrams. Common headers are taken off all frames at once, with numpy."""

from dataclasses import dataclass, field

import numpy as np

from .files import Frames, Integers, gather
from .unusual import Reassembler, inner_ip_packet

_IPV4, _IPV6 = 0x0800, 0x86DD
_VLANS = (0x8100, 0x88A8, 0x9100)
_PPPOE_AND_MPLS = (0x8864, 0x8847)
_ICMP, _UDP, _FRAGMENT, _ICMP6 = 1, 17, 44, 58
_IPV6_OPTIONS, _TUNNELS = (0, 43, 60), (4, 41, 47)
_GTP_PORT, _VXLAN_PORT, _GTP_PACKET = 2152, 4789, 255

# By link type: the header's size, where it has the EtherType (None if IP follows), and where it has eight bytes
# that differ between the points at which one packet can be captured.
_LINKS: dict[int, tuple[int, int | None, int | None]] = {
    1: (14, 12, 4),
    113: (16, 14, 1),
    276: (20, 0, 4),
    **dict.fromkeys((0, 108), (4, None, None)),
    **dict.fromkeys((12, 14, 101, 228, 229), (0, None, None)),
}
_TCP, _MOST_SYNS = 6, 100_000


@dataclass(frozen=True)
class Datagrams:
    """UDP payloads within `data`. A payload may be longer than what was captured of it, which ends at `ends`."""

    data: bytes
    frames: Integers
    """The frame that each is in."""
    starts: Integers
    sizes: Integers
    ends: Integers
    times_ns: Integers
    ip_starts: Integers
    flows: Integers
    """A hash of addresses and ports."""
    paths: Integers
    """A hash of what tells one point of capture from another: interface, link header, tunnel and hop count."""


@dataclass
class Leftovers:
    """What a capture holds besides UDP."""

    echoes: dict[tuple[bool, int], int] = field(default_factory=dict)
    """When each ping was first seen, by whether it is the reply and by its identifier and number."""
    syns: list[tuple[int, bytes]] = field(default_factory=list)
    """The time of each TCP SYN, with its headers up to the ports."""
    unknown_links: set[int] = field(default_factory=set)
    fragments: Reassembler = field(default_factory=Reassembler)


def mixed(*columns: Integers) -> Integers:
    """A 64-bit hash of each row."""
    state = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        state = (state ^ column) * np.int64(0x2545F4914F6CDD1D) + 1
        state ^= state >> 29
    return state


def _among(values: Integers, choices: tuple[int, ...]) -> Integers:
    """`np.isin`, which for a few choices takes ten times as long."""
    return np.logical_or.reduce([values == choice for choice in choices])


def peel(frames: Frames, leftovers: Leftovers) -> tuple[list[Datagrams], Frames | None]:
    """The datagrams of the common kinds, and the packets got out of the others, to be peeled in turn."""
    data, found, unwrapped = frames.data, [], []
    at, paths, is_ip, is_unusual = _take_off_links(frames, leftovers)
    rows = np.flatnonzero(is_ip)
    at, paths = at[rows], paths[rows]
    for depth in range(3):  # GTP-U may hold IP again
        ends = frames.ends[rows]
        is_v6, protocols, upper, is_fragment, addresses, hops = _read_ip(data, at)
        whole = (upper + 8 <= ends) & ~is_fragment
        for index in np.flatnonzero(is_fragment & (upper <= ends)).tolist():
            time_ns, path = int(frames.times_ns[rows[index]]), int(paths[index])
            if packet := leftovers.fragments.add(data[at[index] : ends[index]], time_ns, path):
                unwrapped.append((packet, time_ns, path))
        pings = whole & (protocols == np.where(is_v6, _ICMP6, _ICMP))
        _note_echoes(data, upper[pings], frames.times_ns[rows[pings]], leftovers)
        tcp = np.flatnonzero(whole & (protocols == _TCP) & (upper + 14 <= ends))
        for index in tcp[gather(data, upper[tcp] + 13, "u1") & 0x12 == 0x02][: _MOST_SYNS - len(leftovers.syns)]:
            leftovers.syns.append((int(frames.times_ns[rows[index]]), data[at[index] : upper[index] + 4]))

        ports, is_udp = gather(data, upper, ">u4"), whole & (protocols == _UDP)
        opening = gather(data, upper + 8, ">u2")
        is_vxlan = is_udp & (ports & 0xFFFF == _VXLAN_PORT) & (opening >> 8 == 8)
        is_tunnel = is_vxlan | (whole & _among(protocols, _TUNNELS))
        is_unusual[rows[is_tunnel]] |= depth == 0
        on_gtp_port = (ports & 0xFFFF == _GTP_PORT) | (ports >> 16 == _GTP_PORT)
        is_gtp = is_udp & on_gtp_port & (opening & 0xF0FF == 0x3000 | _GTP_PACKET)
        plain = np.flatnonzero(is_udp & ~is_gtp & ~is_tunnel)
        sizes = gather(data, upper[plain] + 4, ">u2") - 8
        flows, times_ns = mixed(addresses[plain], ports[plain]), frames.times_ns[rows[plain]]
        found.append(
            Datagrams(
                data,
                rows[plain],
                upper[plain] + 8,
                sizes,
                ends[plain],
                times_ns,
                at[plain],
                flows,
                mixed(paths[plain], hops[plain]),
            )
        )
        if not is_gtp.any():
            break
        rows, at, paths = (
            rows[is_gtp],
            _after_gtp(data, upper[is_gtp] + 8),
            mixed(paths[is_gtp], addresses[is_gtp], hops[is_gtp]),
        )

    for row in np.flatnonzero(is_unusual).tolist():
        if packet := inner_ip_packet(data[frames.starts[row] : frames.ends[row]], int(frames.link_types[row])):
            unwrapped.append((packet, int(frames.times_ns[row]), int(frames.interfaces[row]) + 1))
    return found, Frames.of_packets(unwrapped) if unwrapped else None


def _take_off_links(frames: Frames, leftovers: Leftovers) -> tuple[Integers, Integers, Integers, Integers]:
    """For each frame: where IP would start, its path so far, whether it is IP, and whether scapy should look."""
    data, at, paths = frames.data, frames.starts.copy(), frames.interfaces.astype(np.int64)
    types, is_unusual = np.zeros(len(at), np.int64), np.zeros(len(at), bool)
    for link_type in np.flatnonzero(np.bincount(frames.link_types)).tolist():
        rows = np.flatnonzero(frames.link_types == link_type)
        if link_type not in _LINKS:
            leftovers.unknown_links.add(link_type)
            is_unusual[rows] = True
            continue
        size, type_at, point_at = _LINKS[link_type]
        types[rows] = _IPV4 if type_at is None else gather(data, at[rows] + type_at, ">u2")
        if point_at is not None:
            paths[rows] = mixed(paths[rows], gather(data, at[rows] + point_at, "<i8"))
        at[rows] += size
    for _ in range(3):
        if not (rows := np.flatnonzero(_among(types, _VLANS))).size:
            break
        paths[rows], types[rows] = mixed(paths[rows], gather(data, at[rows], ">u2")), gather(data, at[rows] + 2, ">u2")
        at[rows] += 4
    return at, paths, (types == _IPV4) | (types == _IPV6), is_unusual | _among(types, _PPPOE_AND_MPLS)


def _read_ip(data: bytes, at: Integers) -> tuple[Integers, ...]:
    """Reads IP headers.

    Gives whether each is IPv6, its protocol (-1 if it is not IP), where that starts, whether it is a fragment, a hash
    of its addresses, and its hop count.
    """
    first, middle = gather(data, at, "u1"), gather(data, at + 6, ">u4")
    is_v6, is_v4 = first >> 4 == 6, (first >> 4 == 4) & (first & 15 >= 5)
    protocols, hops, upper = np.where(is_v4, middle & 0xFF, -1), middle >> 8 & 0xFF, at + 4 * (first & 15)
    is_fragment, addresses = is_v4 & (middle & 0x3FFF0000 != 0), gather(data, at + 12, "<i8")
    rows = np.flatnonzero(is_v6)
    if not rows.size:
        return is_v6, protocols, upper, is_fragment, addresses, hops
    addresses[rows] = mixed(*(gather(data, at[rows] + offset, "<i8") for offset in (8, 16, 24, 32)))
    protocols[rows], hops[rows], upper[rows] = middle[rows] >> 24, middle[rows] >> 16 & 0xFF, at[rows] + 40
    is_fragment[rows] = protocols[rows] == _FRAGMENT
    for _ in range(3):
        rows = rows[_among(protocols[rows], _IPV6_OPTIONS)]
        protocols[rows] = gather(data, upper[rows], "u1")
        upper[rows] += 8 + 8 * gather(data, upper[rows] + 1, "u1")
    return is_v6, protocols, upper, is_fragment, addresses, hops


def _after_gtp(data: bytes, at: Integers) -> Integers:
    """Passes over the header's optional fields and extensions (TS 29.281 5)."""
    flags = gather(data, at, "u1")
    at = at + np.where(flags & 7, 12, 8)
    rows = np.flatnonzero(flags & 4)
    for _ in range(8):
        rows = rows[gather(data, at[rows] - 1, "u1") != 0]
        at[rows] += 4 * gather(data, at[rows], "u1")
    return at


def _note_echoes(data: bytes, at: Integers, times_ns: Integers, leftovers: Leftovers) -> None:
    for kind, number, time_ns in zip(
        gather(data, at, "u1").tolist(), gather(data, at + 4, ">u4").tolist(), times_ns.tolist(), strict=True
    ):
        if kind in (0, 8, 128, 129):
            leftovers.echoes.setdefault((kind in (0, 129), number), time_ns)
