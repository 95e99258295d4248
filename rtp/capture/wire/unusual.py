"""The packets that are handled one at a time: fragments, and rare links and tunnels."""

import struct
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from ..files import ETHERNET
from .links import VN_TAG

_LIFETIME_NS = 30 * 10**9
_MOST_PENDING = 4096


@dataclass
class _Pending:
    first_seen_ns: int
    header: bytes = b""
    size: int | None = None
    parts: dict[int, bytes] = field(default_factory=dict)


class Reassembler:
    """Joins IP fragments as they come, across the pieces in which a file is read. scapy's needs them all at once."""

    def __init__(self) -> None:
        self._pending: dict[tuple[bytes, int], _Pending] = {}

    def add(self, fragment: bytes, time_ns: int, path: int) -> bytes | None:
        """The whole packet, once this was the last fragment that it lacked."""
        if fragment[0] >> 4 == 4:
            header_size, (size, flags) = 4 * (fragment[0] & 15), struct.unpack_from("!2xH2xH", fragment)
            name, offset, is_last = (
                fragment[4:6] + fragment[9:10] + fragment[12:20],
                8 * (flags & 0x1FFF),
                not flags & 0x2000,
            )
            header, part = fragment[:6] + bytes(2) + fragment[8:header_size], fragment[header_size:size]
        elif len(fragment) >= 48:
            size, flags = struct.unpack_from("!4xH36xH", fragment)
            name, offset, is_last = fragment[8:40] + fragment[44:48], flags & 0xFFF8, not flags & 1
            header, part = fragment[:6] + fragment[40:41] + fragment[7:40], fragment[48 : 40 + size]
        else:
            return None
        pending = self._pending.get((name, path))
        if pending is None or time_ns - pending.first_seen_ns > _LIFETIME_NS:
            pending = self._pending[name, path] = _Pending(time_ns)
            if len(self._pending) > _MOST_PENDING:
                del self._pending[next(iter(self._pending))]
        pending.parts[offset] = part
        pending.header = header if offset == 0 else pending.header
        pending.size = offset + len(part) if is_last else pending.size
        body = b""
        while pending.size is not None and pending.parts.get(len(body)):
            body += pending.parts[len(body)]
        if pending.size is None or len(body) < pending.size or not pending.header:
            return None
        del self._pending[name, path]
        return _with_length(pending.header, len(body)) + body


def _with_length(header: bytes, body_size: int) -> bytes:
    """A fragment's IP header, with the length of the whole packet."""
    at, length = (2, len(header) + body_size) if header[0] >> 4 == 4 else (4, body_size)
    return header[:at] + min(length, 0xFFFF).to_bytes(2) + header[at + 2 :]


@cache
def _scapy() -> tuple[Any, tuple[Any, ...]]:
    import importlib

    from scapy.config import conf
    from scapy.layers.inet import IP
    from scapy.layers.inet6 import IPv6

    for module in ("layers.ppp", "layers.vxlan", "layers.dot11", "contrib.mpls", "contrib.erspan"):
        importlib.import_module(f"scapy.{module}")
    return conf.l2types.num2layer, (IP, IPv6)


def inner_ip_packet(frame: bytes, link_type: int) -> bytes | None:
    """The innermost IP packet, by scapy: behind PPPoE, MPLS, GRE, ERSPAN, VXLAN, IP in IP, Wi-Fi."""
    links, ip_layers = _scapy()
    try:
        layers = list(links[link_type](frame).iterpayloads())
        if len(layers) > 1 and layers[-2].fields.get("type") == VN_TAG:  # a switch mirrors it, and scapy stops at it
            layers += links[ETHERNET](bytes(12) + bytes(layers[-1])[4:]).iterpayloads()
    except Exception:  # an unknown link, or any of the ways in which a dissector fails on a broken frame
        return None
    packets = [layer.original for layer in layers if type(layer) in ip_layers]
    return packets[-1] if packets and packets[-1] != frame else None
