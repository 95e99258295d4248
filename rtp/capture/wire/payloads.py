"""What UDP datagrams and TCP segments carry, as columns with a row for each."""

import ipaddress
import struct
from dataclasses import dataclass, fields, replace
from functools import lru_cache

import numpy as np

from ..files import Integers, gather

Endpoint = tuple[str, int]


@dataclass(frozen=True)
class Payloads:
    """Payloads within `data`. One may be longer than what was captured of it, which ends at `ends`."""

    data: bytes
    frames: Integers
    """The frame that each is in."""
    starts: Integers
    sizes: Integers
    ends: Integers
    times_ns: Integers
    ip_starts: Integers
    port_starts: Integers
    """Where the UDP or TCP header starts."""
    flows: Integers
    """A hash of addresses and ports."""
    paths: Integers
    """A hash of what tells one point of capture from another: interface, link header, tunnel and hop count."""
    turn_starts: Integers | None = None
    """Where the TURN message around each starts, if they were taken out of such messages."""

    def __len__(self) -> int:
        return len(self.starts)

    def take(self, rows: Integers) -> "Payloads":
        columns = {column.name: getattr(self, column.name) for column in fields(self)}
        return replace(
            self, **{name: column[rows] for name, column in columns.items() if name != "data" and column is not None}
        )

    def without(self, rows: Integers) -> "Payloads":
        return self.take(np.delete(np.arange(len(self)), rows))

    @property
    def is_cut(self) -> Integers:
        """Whether the capture lacks the end of each."""
        return self.starts + self.sizes > self.ends

    def numbers_at(self, offset: int, kind: str) -> Integers:
        """The integer of a numpy type, such as ">u2", at this offset in each."""
        return gather(self.data, self.starts + offset, kind)

    def have_port(self, *choices: int) -> Integers:
        """Whether each comes from one of these ports, or goes to one."""
        ports = gather(self.data, self.port_starts, ">u4")
        return among(ports >> 16, choices) | among(ports & 0xFFFF, choices)

    def content(self, row: int) -> bytes:
        """As much of one payload as was captured."""
        return self.data[self.starts[row] : min(self.starts[row] + self.sizes[row], self.ends[row])]

    def addresses(self, row: int) -> bytes:
        return packed_addresses(self.data, int(self.ip_starts[row]), int(self.port_starts[row]))


def packed_addresses(data: bytes, ip_at: int, ports_at: int) -> bytes:
    """Both addresses and both ports as on the wire, which is much cheaper to make than `endpoints`."""
    hosts = data[ip_at + 8 : ip_at + 40] if data[ip_at] >> 4 == 6 else data[ip_at + 12 : ip_at + 20]
    return hosts + data[ports_at : ports_at + 4]


def endpoints(addresses: bytes) -> tuple[Endpoint, Endpoint]:
    """The source and the destination in `packed_addresses`."""
    size = len(addresses) // 2 - 2
    source, destination, source_port, destination_port = struct.unpack(f"!{size}s{size}sHH", addresses)
    return (_host(source), source_port), (_host(destination), destination_port)


@lru_cache(1024)
def _host(packed: bytes) -> str:
    return str(ipaddress.ip_address(packed))


def endpoint_text(endpoint: Endpoint) -> str:
    host, port = endpoint
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def mixed(*columns: Integers) -> Integers:
    """A 64-bit hash of each row."""
    state = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        state ^= column
        state *= np.int64(0x2545F4914F6CDD1D)
        state += 1
        state ^= state >> 29
    return state


def among(values: Integers, choices: tuple[int, ...]) -> Integers:
    """`np.isin`, which for a few choices takes ten times as long."""
    found: Integers = values == choices[0]
    for choice in choices[1:]:
        found |= values == choice
    return found
