"""Writes UDP datagrams as a pcap file."""

import socket
import struct
from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

Address = tuple[str, int]

_ETHERNET, _RAW_IP = 1, 101
_RECORD = struct.Struct("<IIII")
_ETHERNET_HEADER = bytes(12) + b"\x08\x00"  # no addresses, and the type of IPv4


def write_pcap(
    path: Path, datagrams: Iterable[tuple[float, Address, Address, bytes]], as_ethernet: bool = False
) -> None:
    """Takes each datagram as its Unix time, IPv4 source, destination and content."""
    with path.open("wb") as file:
        file.write(struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, _ETHERNET if as_ethernet else _RAW_IP))
        link = _ETHERNET_HEADER if as_ethernet else b""
        for time_s, source, destination, data in datagrams:
            packet = link + _headers(source, destination, len(data)) + data
            file.write(_RECORD.pack(*divmod(round(time_s * 1e6), 10**6), len(packet), len(packet)) + packet)


@lru_cache(maxsize=4096)
def _headers(source: Address, destination: Address, size: int) -> bytes:
    """IPv4 and UDP. With no UDP checksum, they do not depend on the content."""
    addresses = socket.inet_aton(source[0]) + socket.inet_aton(destination[0])
    start = struct.pack("!BxHHxxBB", 0x45, 28 + size, 1, 64, socket.IPPROTO_UDP)
    checksum = -int.from_bytes(start + addresses) % 0xFFFF  # the ones' complement sum is a remainder
    return start + checksum.to_bytes(2) + addresses + struct.pack("!HHHxx", source[1], destination[1], 8 + size)
