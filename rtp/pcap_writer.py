"""Writes UDP datagrams as a pcap file."""

from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

Address = tuple[str, int]

_RAW_IP = 101


def write_pcap(path: Path, datagrams: Iterable[tuple[float, Address, Address, bytes]]) -> None:
    """Takes each datagram as its Unix time, IPv4 source, destination and content."""
    from scapy.utils import RawPcapWriter

    with RawPcapWriter(str(path), linktype=_RAW_IP) as writer:
        writer.write_header(None)
        for time_s, source, destination, data in datagrams:
            seconds, microseconds = divmod(round(time_s * 1e6), 10**6)
            writer.write_packet(_headers(source, destination, len(data)) + data, sec=seconds, usec=microseconds)


@lru_cache(maxsize=4096)
def _headers(source: Address, destination: Address, size: int) -> bytes:
    """With no UDP checksum the headers do not depend on the content, so scapy builds each only once."""
    from scapy.layers.inet import IP, UDP

    packet = IP(src=source[0], dst=destination[0]) / UDP(sport=source[1], dport=destination[1], chksum=0) / bytes(size)
    return bytes(packet)[:28]
