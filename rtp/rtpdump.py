"""Reads and writes RTP packets in the rtpdump format of rtptools."""

import ipaddress
import re
import socket
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from .pcap_writer import Address

MAGICS = (b"#!rtpplay1.0", b"#!RTPencode1.0")  # WebRTC's tools write the second

_FIRST_LINE = re.compile(rb"#!\w+1\.0 *([^/\n]{0,255})(?:/([0-9]{1,5}))?[^\n]{0,80}\n")
_HEADER = struct.Struct("!II4sHxx")
_RECORD = struct.Struct("!HHI")


@dataclass(frozen=True)
class DumpHeader:
    size: int
    start_ns: int
    addresses: bytes
    """The source's and the destination's address, and then their ports, as on the wire. Zeros where not known."""


def parse_header(data: bytes) -> DumpHeader | None:
    """The first line names the destination. What follows it has the time of the start, and the source."""
    line = _FIRST_LINE.match(data)
    if not line or len(data) < line.end() + _HEADER.size:
        return None
    seconds, microseconds, source, source_port = _HEADER.unpack_from(data, line.end())
    try:
        destination = ipaddress.ip_address(line[1].decode().strip("[] \r")).packed
    except ValueError:  # a host's name, or nothing
        destination = bytes(4)
    hosts = (source if len(destination) == 4 else bytes(16)) + destination
    ports = struct.pack("!HH", source_port, int(line[2] or 0) & 0xFFFF)
    return DumpHeader(line.end() + _HEADER.size, seconds * 10**9 + microseconds * 1000, hosts + ports)


def parse_records(data: bytes) -> tuple[list[tuple[int, int, bytes]], int, bool]:
    """The whole records in `data`, the bytes that they take, and whether what follows is nonsense.

    Each has its time in ms from the start, the packet's size, and what was kept of it, which may be only its header.
    """
    records: list[tuple[int, int, bytes]] = []
    at = 0
    while at + _RECORD.size <= len(data):
        length, size, time_ms = _RECORD.unpack_from(data, at)
        if length < _RECORD.size or at + length > len(data):
            return records, at, length < _RECORD.size
        kept = data[at + _RECORD.size : at + length]
        records.append((time_ms, size or len(kept), kept))  # RTCP states no size
        at += length
    return records, at, False


def write_rtpdump(path: Path, address: Address, packets: Iterable[tuple[float, bytes]]) -> None:
    """Takes each packet with its time in seconds from the start of the recording.

    The format has whole milliseconds. Times are rounded up, so that no packet is there before it came.
    """
    host, port = address
    with path.open("wb") as file:
        file.write(f"#!rtpplay1.0 {host}/{port}\n".encode())
        file.write(_HEADER.pack(0, 0, socket.inet_aton(host), port))
        for time_s, data in packets:
            time_ms = -(-round(time_s * 1e6) // 1000)
            file.write(_RECORD.pack(_RECORD.size + len(data), len(data), time_ms) + data)
