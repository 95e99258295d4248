"""Writes RTP packets in the rtpdump format of rtptools."""

import socket
import struct
from collections.abc import Iterable
from pathlib import Path

from .pcap_writer import Address

_RECORD = struct.Struct("!HHI")


def write_rtpdump(path: Path, address: Address, packets: Iterable[tuple[float, bytes]]) -> None:
    """Takes each packet with its time in seconds from the start of the recording.

    The format has whole milliseconds. Times are rounded up, so that no packet is there before it came.
    """
    host, port = address
    with path.open("wb") as file:
        file.write(f"#!rtpplay1.0 {host}/{port}\n".encode())
        file.write(struct.pack("!II4sHxx", 0, 0, socket.inet_aton(host), port))
        for time_s, data in packets:
            time_ms = -(-round(time_s * 1e6) // 1000)
            file.write(_RECORD.pack(_RECORD.size + len(data), len(data), time_ms) + data)
