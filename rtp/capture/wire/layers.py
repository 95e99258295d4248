"""From captured frames to UDP datagrams and TCP segments. Common headers are taken off all frames at once."""

from dataclasses import dataclass, field, fields

import numpy as np

from ..files import ETHERNET, RAW_IP, Frames, Integers, gather
from .census import Census, PacketKind
from .links import Links, is_encrypted_wifi, is_wifi, take_off_links
from .payloads import Payloads, among, mixed, packed_addresses
from .unusual import Reassembler, inner_ip_packet

_ICMP, _TCP, _UDP, _FRAGMENT, _ICMP6 = 1, 6, 17, 44, 58
_IPV6_OPTIONS, _TUNNELS = (0, 43, 60), (4, 41, 47)
_OTHER_PROTOCOLS = {PacketKind.ICMP: (_ICMP, _ICMP6), PacketKind.IPSEC: (50, 51), PacketKind.SCTP: (132,)}
_GTP_PORT, _VXLAN_PORT, _GTP_PACKET = 2152, 4789, 255
_MOST_SYNS = 100_000


@dataclass
class Leftovers:
    """What a capture holds besides the payloads of UDP and TCP."""

    echoes: dict[tuple[bool, int], int] = field(default_factory=dict)
    """When each ping was first seen, by whether it is the reply and by its identifier and number."""
    syns: list[tuple[int, bytes]] = field(default_factory=list)
    """The time of each TCP SYN, with its packed addresses."""
    batched: int = 0
    """As in `Links`."""
    fragments: Reassembler = field(default_factory=Reassembler)
    census: Census = field(default_factory=Census)


@dataclass(frozen=True)
class Peeled:
    datagrams: Payloads
    segments: Payloads | None
    inner: list[Frames]
    """What was got out of tunnels, envelopes and fragments, to be peeled in turn."""
    is_wrapper: Integers
    """For each frame, whether all that it holds is in `inner`."""
    is_fragment: Integers
    """For each frame."""


@dataclass(frozen=True)
class _IpPackets:
    frames: Integers
    starts: Integers
    ends: Integers
    paths: Integers
    is_v6: Integers
    protocols: Integers
    """-1 for what is not IP after all."""
    upper: Integers
    """Where that protocol's header starts."""
    is_fragment: Integers
    addresses: Integers
    """A hash of both."""
    hops: Integers

    def take(self, rows: Integers) -> "_IpPackets":
        return _IpPackets(*(getattr(self, column.name)[rows] for column in fields(self)))


def peel(frames: Frames, leftovers: Leftovers) -> Peeled:
    data, links = frames.data, take_off_links(frames)
    ip = _read_ip(frames, links)
    is_udp = (ip.protocols == _UDP) & (ip.upper + 8 <= ip.ends) & ~ip.is_fragment
    ports, opening = gather(data, ip.upper, ">u4"), gather(data, ip.upper + 8, ">u2")
    is_vxlan = is_udp & (ports & 0xFFFF == _VXLAN_PORT) & (opening >> 8 == 8)
    on_gtp_port = (ports & 0xFFFF == _GTP_PORT) | (ports >> 16 == _GTP_PORT)
    is_gtp = is_udp & on_gtp_port & (opening & 0xF0FF == 0x3000 | _GTP_PACKET)
    is_plain = is_udp & ~is_gtp & ~is_vxlan
    plain = slice(None) if is_plain.all() else np.flatnonzero(is_plain)  # a slice copies nothing
    datagrams = _payloads(frames, ip, plain, 8, gather(data, ip.upper[plain] + 4, ">u2") - 8)
    is_wrapper, is_fragment = np.zeros((2, len(frames.starts)), bool)
    if len(datagrams) == len(frames.starts):
        return Peeled(datagrams, None, [], is_wrapper, is_fragment)

    others = ip.take(np.flatnonzero(~is_plain))
    is_whole = (others.upper + 8 <= others.ends) & ~others.is_fragment
    is_fragment[others.frames[others.is_fragment]] = True
    opened = [*links.opened, _open_gtp(frames, ip, np.flatnonzero(is_gtp))]
    for rows, _ in opened:
        is_wrapper[rows] = True
    is_unusual = links.is_unusual & ~is_wrapper
    if is_unusual.any():
        is_unusual &= ~is_encrypted_wifi(frames)
    is_unusual[ip.frames[is_vxlan]] = is_unusual[others.frames[is_whole & among(others.protocols, _TUNNELS)]] = True
    packets = _join_fragments(frames, others, leftovers.fragments)
    for row, packet in _open_unusual(frames, links, np.flatnonzero(is_unusual)).items():
        is_wrapper[row] = True
        packets.append((packet, int(frames.times_ns[row]), int(frames.interfaces[row]) + 1))
    inner = [own for rows, own in opened if rows.size] + ([Frames.of_packets(packets)] if packets else [])

    pings = is_whole & (others.protocols == np.where(others.is_v6, _ICMP6, _ICMP))
    _note_echoes(data, others.upper[pings], frames.times_ns[others.frames[pings]], leftovers)
    _count_others(frames, links, others, is_wrapper, leftovers.census)
    leftovers.batched += links.batched
    return Peeled(datagrams, _segments(frames, others, leftovers), inner, is_wrapper, is_fragment)


def _payloads(
    frames: Frames, ip: _IpPackets, chosen: Integers | slice, header_sizes: Integers | int, sizes: Integers
) -> Payloads:
    upper = ip.upper[chosen]
    return Payloads(
        frames.data,
        frames=ip.frames[chosen],
        starts=upper + header_sizes,
        sizes=sizes,
        ends=ip.ends[chosen],
        times_ns=frames.times_ns[ip.frames[chosen]],
        ip_starts=ip.starts[chosen],
        port_starts=upper,
        flows=mixed(ip.addresses[chosen], gather(frames.data, upper, ">u4")),
        paths=mixed(ip.paths[chosen], ip.hops[chosen]),
    )


def _segments(frames: Frames, ip: _IpPackets, leftovers: Leftovers) -> Payloads | None:
    """Those that hold data or a SYN."""
    data = frames.data
    rows = np.flatnonzero((ip.protocols == _TCP) & (ip.upper + 14 <= ip.ends) & ~ip.is_fragment)
    at, upper, is_v6 = ip.starts[rows], ip.upper[rows], ip.is_v6[rows]
    header_words, flags = np.divmod(gather(data, upper + 12, ">u2"), 1 << 12)
    for row in rows[flags & 0x12 == 0x02][: _MOST_SYNS - len(leftovers.syns)].tolist():
        addresses = packed_addresses(data, int(ip.starts[row]), int(ip.upper[row]))
        leftovers.syns.append((int(frames.times_ns[ip.frames[row]]), addresses))
    # A short frame is padded, so IP's length counts. It is 0 where the network card is left to cut the segments.
    lengths = gather(data, at + np.where(is_v6, 4, 2), ">u2")
    sizes = np.where(lengths == 0, ip.ends[rows], at + lengths + 40 * is_v6) - upper - 4 * header_words
    kept = (header_words >= 5) & ((sizes > 0) | ((sizes == 0) & (flags & 0x02 > 0)))
    return _payloads(frames, ip, rows[kept], 4 * header_words[kept], sizes[kept]) if kept.any() else None


def _read_ip(frames: Frames, links: Links) -> _IpPackets:
    data, chosen = frames.data, np.flatnonzero(links.is_ip)
    at = links.ends[chosen]
    first, middle = gather(data, at, "u1"), gather(data, at + 6, ">u4")
    is_v6, is_v4 = first >> 4 == 6, (first >> 4 == 4) & (first & 15 >= 5)
    protocols, hops, upper = np.where(is_v4, middle & 0xFF, -1), middle >> 8 & 0xFF, at + 4 * (first & 15)
    is_fragment, addresses = is_v4 & (middle & 0x3FFF0000 != 0), gather(data, at + 12, "<i8")
    if (rows := np.flatnonzero(is_v6)).size:
        addresses[rows] = mixed(*(gather(data, at[rows] + offset, "<i8") for offset in (8, 16, 24, 32)))
        protocols[rows], hops[rows], upper[rows] = middle[rows] >> 24, middle[rows] >> 16 & 0xFF, at[rows] + 40
        is_fragment[rows] = protocols[rows] == _FRAGMENT
        for _ in range(3):
            rows = rows[among(protocols[rows], _IPV6_OPTIONS)]
            protocols[rows] = gather(data, upper[rows], "u1")
            upper[rows] += 8 + 8 * gather(data, upper[rows] + 1, "u1")
    ends, paths = frames.ends[chosen], links.paths[chosen]
    return _IpPackets(chosen, at, ends, paths, is_v6, protocols, upper, is_fragment, addresses, hops)


def _open_gtp(frames: Frames, ip: _IpPackets, chosen: Integers) -> tuple[Integers, Frames]:
    """Passes over the header's optional fields and extensions (TS 29.281 5)."""
    data, at, rows = frames.data, ip.upper[chosen] + 8, ip.frames[chosen]
    flags = gather(data, at, "u1")
    at = at + np.where(flags & 7, 12, 8)
    extended = np.flatnonzero(flags & 4)
    for _ in range(8):
        if not (extended := extended[gather(data, at[extended] - 1, "u1") != 0]).size:
            break
        at[extended] += 4 * gather(data, at[extended], "u1")
    ends, paths = ip.ends[chosen], mixed(ip.paths[chosen], ip.addresses[chosen], ip.hops[chosen])
    return rows, Frames(data, np.minimum(at, ends), ends, frames.times_ns[rows], np.full(len(rows), RAW_IP), paths)


def _join_fragments(frames: Frames, ip: _IpPackets, fragments: Reassembler) -> list[tuple[bytes, int, int]]:
    packets = []
    for index in np.flatnonzero(ip.is_fragment & (ip.upper <= ip.ends)).tolist():
        time_ns, path = int(frames.times_ns[ip.frames[index]]), int(ip.paths[index])
        if packet := fragments.add(frames.data[ip.starts[index] : ip.ends[index]], time_ns, path):
            packets.append((packet, time_ns, path))
    return packets


def _open_unusual(frames: Frames, links: Links, rows: Integers) -> dict[int, bytes]:
    """The innermost IP packets that scapy finds, by the row of their frame."""
    packets = {}
    for row in rows.tolist():
        if ether_type := int(links.ether_types[row]):
            # scapy does not know every link and tag that is known here, so it gets plain Ethernet.
            content = frames.data[links.ends[row] : frames.ends[row]]
            ether_type = 0x86DD if ether_type == 0x0800 and content[0] >> 4 == 6 else ether_type
            packet = inner_ip_packet(bytes(12) + ether_type.to_bytes(2) + content, ETHERNET)
            packet = None if packet == content else packet
        else:
            packet = inner_ip_packet(frames.data[frames.starts[row] : frames.ends[row]], int(frames.link_types[row]))
        if packet:
            packets[row] = packet
    return packets


def _note_echoes(data: bytes, at: Integers, times_ns: Integers, leftovers: Leftovers) -> None:
    for kind, number, time_ns in zip(
        gather(data, at, "u1").tolist(), gather(data, at + 4, ">u4").tolist(), times_ns.tolist(), strict=True
    ):
        if kind in (0, 8, 128, 129):
            leftovers.echoes.setdefault((kind in (0, 129), number), time_ns)


def _count_others(frames: Frames, links: Links, ip: _IpPackets, is_wrapper: Integers, census: Census) -> None:
    """Counts the frames that hold neither UDP nor TCP."""
    is_cut = (ip.upper + np.where(ip.protocols == _TCP, 14, 8) > ip.ends) & ~ip.is_fragment & (ip.protocols >= 0)
    census.count_cut((frames.ends - frames.starts)[ip.frames[is_cut]])
    census.count(PacketKind.FRAGMENT, ip.is_fragment)
    protocols = ip.protocols[~(among(ip.protocols, (_UDP, _TCP)) | ip.is_fragment | is_wrapper[ip.frames] | is_cut)]
    for kind, numbers in _OTHER_PROTOCOLS.items():
        census.count(kind, among(protocols, numbers))
        protocols = protocols[~among(protocols, numbers)]
    census.packets[PacketKind.OTHER_IP] += len(protocols)
    if (is_other := ~links.is_ip & ~is_wrapper).any():
        is_encrypted, is_unknown = is_encrypted_wifi(frames), (links.ether_types == 0) & ~is_wifi(frames)
        census.count(PacketKind.ENCRYPTED_WIFI, is_other & is_encrypted)
        census.count(PacketKind.NOT_IP, is_other & ~is_encrypted & ~is_unknown)
        census.unknown_links.update(frames.link_types[is_other & is_unknown].tolist())
