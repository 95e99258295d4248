"""Walks the records of a pcap, pcapng or rtpdump file, gzipped or not, some megabytes at a time."""

import gzip
import io
import struct
import zlib
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import rtpdump

Integers = NDArray[Any]

ETHERNET, RAW_IP = 1, 101

_CHUNK_BYTES = 1 << 21  # fits the cache, in which the many passes over a chunk are cheap
_LARGEST_RECORD = 1 << 24
_SLACK = 256
_GZIP, _PCAPNG = b"\x1f\x8b", b"\x0a\x0d\x0d\x0a"
# For each magic number: the byte order, the nanoseconds in a unit of the time stamp's fraction, and the size of a
# record's header. The last two are the "modified" format, which FRITZ!Box routers write.
_PCAP = {
    b"\xd4\xc3\xb2\xa1": ("<", 1000, 16),
    b"\xa1\xb2\xc3\xd4": (">", 1000, 16),
    b"\x4d\x3c\xb2\xa1": ("<", 1, 16),
    b"\xa1\xb2\x3c\x4d": (">", 1, 16),
    b"\x34\xcd\xb2\xa1": ("<", 1000, 24),
    b"\xa1\xb2\xcd\x34": (">", 1000, 24),
}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET, _SECTION = 1, 2, 3, 6, 0x0A0D0D0A


class CaptureError(ValueError):
    """A file is not a capture, or does not hold what was asked of it."""


@dataclass(frozen=True)
class Frames:
    """Frames that lie in one buffer, which has slack at its end so that no header is read out of bounds."""

    data: bytes
    starts: Integers
    ends: Integers
    times_ns: Integers
    link_types: Integers
    interfaces: Integers

    @classmethod
    def of_packets(cls, packets: list[tuple[bytes, int, int]]) -> "Frames":
        """From bare IP packets, each with its time and interface."""
        contents, times_ns, interfaces = zip(*packets, strict=True) if packets else ((), (), ())
        bounds = np.cumsum([0, *map(len, contents)])
        link_types = np.full(len(packets), RAW_IP)
        return cls(
            b"".join(contents) + bytes(_SLACK),
            bounds[:-1],
            bounds[1:],
            np.array(times_ns),
            link_types,
            np.array(interfaces),
        )


def gather(data: bytes, offsets: Integers, kind: str) -> Integers:
    """The integer of a numpy type, such as ">u2", at each offset."""
    size = np.dtype(kind).itemsize
    # Picked as raw bytes: numpy is slow with integers that are not aligned.
    every: Integers = np.ndarray((len(data) - size + 1,), f"V{size}", data, strides=(1,))
    return every[np.minimum(offsets, len(every) - 1)].view(kind).astype(np.int64)


def ip_udp_header(addresses: bytes, size: int) -> bytes:
    """For a packet that came without them. `addresses` has both hosts and both ports as on the wire."""
    opening = b"\x45\0\0\0\0\0\0\0\x40\x11\0\0" if len(addresses) == 12 else b"\x60\0\0\0\0\0\x11\x40"
    return opening + addresses + struct.pack("!Hxx", min(size + 8, 0xFFFF))


def is_capture(path: Path) -> bool:
    try:
        with _opened(path) as file:
            return file.read(16).startswith((*_PCAP, _PCAPNG, *rtpdump.MAGICS))
    except (OSError, EOFError, zlib.error):
        return False


def _opened(path: Path) -> io.BufferedIOBase:
    with path.open("rb") as file:
        is_zipped = file.read(2) == _GZIP
    return gzip.open(path) if is_zipped else path.open("rb")


def read_frames(path: Path, warnings: list[str]) -> Iterator[Frames]:
    """A file that is cut short or damaged gives the frames before the fault, and adds a warning."""
    try:
        with _opened(path) as file:
            data, fault = _read_chunk(file)
            walker = _walker_for(data, path)
            more, data, count = data[walker.header_size :], b"", 0
            while True:
                padded = b"".join((data, more, bytes(_SLACK)))
                frames, used, is_damaged = walker.walk(padded)
                count += len(frames.starts)
                yield frames
                more, fault = (b"", fault) if fault or is_damaged else _read_chunk(file)
                data = padded[used:-_SLACK]
                if not more:
                    break
    except OSError as error:
        raise CaptureError(f"{path}: {error.strerror or error}.") from error
    if data or fault:
        warnings.append(f"The capture is {'damaged' if is_damaged else 'cut short'} after packet {count}.")
    if isinstance(walker, _Pcapng) and walker.untimed:
        warnings.append(f"{walker.untimed} packets have no time stamp, and are left out.")


def _walker_for(data: bytes, path: Path) -> "_Pcap | _Pcapng | _Rtpdump":
    if data.startswith(rtpdump.MAGICS):
        if header := rtpdump.parse_header(data):
            return _Rtpdump(header)
        raise CaptureError(f"{path}: the header of this rtpdump file is cut short or damaged. Record it again.")
    if data[:4] not in (*_PCAP, _PCAPNG) or len(data) < 24:
        raise CaptureError(f"{path}: not a pcap or pcapng file, nor an rtpdump file.")
    return _Pcapng() if data[:4] == _PCAPNG else _Pcap(data[:24])


def _read_chunk(file: io.BufferedIOBase) -> tuple[bytes, bool]:
    """In pieces, because a gzip stream that breaks off takes the whole of the last read with it."""
    pieces: list[bytes] = []
    size = 0
    try:
        while size < _CHUNK_BYTES and (piece := file.read1(_CHUNK_BYTES)):
            pieces.append(piece)
            size += len(piece)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        return b"".join(pieces), True
    return b"".join(pieces), False


class _Runs:
    """Lets a walk pass over many records in one step.

    Takes the places that look like the start of a whole record, and where each would end. A run of them in which
    each ends where the next begins is real if its first one is, so a place that only looks right does no harm.
    """

    def __init__(self, starts: Integers, ends: Integers) -> None:
        self._starts, self._ends = starts, ends
        self._lasts = np.flatnonzero(np.append(ends[:-1] != starts[1:], True)).tolist()

    def take(self, at: int, offsets: list[Integers]) -> int:
        """Adds the run that begins at `at`, if there is one, and returns where the walk goes on."""
        first = int(self._starts.searchsorted(at))
        if first == len(self._starts) or self._starts[first] != at:
            return at
        last = self._lasts[bisect_left(self._lasts, first)]
        offsets.append(self._starts[first : last + 1])
        return int(self._ends[last])


def _joined(offsets: list[Integers]) -> Integers:
    return np.concatenate([np.empty(0, np.int64), *offsets])


class _Pcap:
    header_size = 24

    def __init__(self, header: bytes) -> None:
        self._order, self._unit_ns, self._record_size = _PCAP[header[:4]]
        self._link_type = struct.unpack_from(self._order + "I", header, 20)[0] & 0xFFFF

    def walk(self, padded: bytes) -> tuple[Frames, int, bool]:
        """The whole records before the slack, the bytes that they take, and whether what follows is nonsense."""
        data, word = memoryview(padded)[:-_SLACK], self._order + "u4"
        runs, offsets = self._likely_records(padded, len(data)), list[Integers]()
        at, is_damaged, head = 0, False, self._record_size
        while (at := runs.take(at, offsets)) + head <= len(data):
            (size,) = struct.unpack_from(self._order + "8xI", data, at)
            is_damaged = not 0 < size <= _LARGEST_RECORD
            if is_damaged or at + head + size > len(data):
                break
            offsets.append(np.array([at]))
            at += head + size
        starts = _joined(offsets)
        times_ns = gather(padded, starts, word) * 10**9 + gather(padded, starts + 4, word) * self._unit_ns
        link_types, ends = np.full(len(starts), self._link_type), np.append(starts, at)[1:]
        interfaces = np.zeros_like(starts)
        if head > 16:  # the interface's index, and whether the packet came in or went out
            interfaces = gather(padded, starts + 16, word) << 8 | gather(padded, starts + 22, "u1")
        return Frames(padded, starts + head, ends, times_ns, link_types, interfaces), at, is_damaged

    def _likely_records(self, padded: bytes, size: int) -> _Runs:
        """The upper half of the seconds stays the same for 18 hours, so it marks the records."""
        upper = 2 if self._order == "<" else 0
        mark = np.frombuffer(padded, np.uint16, 1, upper)[0]
        found = [
            2 * np.flatnonzero(np.frombuffer(padded, np.uint16, size // 2, upper + odd) == mark) + odd for odd in (0, 1)
        ]
        starts = np.sort(np.concatenate(found))
        sizes, full_sizes = (gather(padded, starts + field, self._order + "u4") for field in (8, 12))
        ends = starts + self._record_size + sizes
        fits = (sizes > 0) & (sizes <= full_sizes) & (ends <= size)
        return _Runs(starts[fits], ends[fits])


class _Rtpdump:
    """Gives each packet the IP and UDP headers that the file's own header stands for."""

    def __init__(self, header: rtpdump.DumpHeader) -> None:
        self.header_size = header.size
        self._header = header

    def walk(self, padded: bytes) -> tuple[Frames, int, bool]:
        """As `_Pcap.walk`."""
        records, used, is_damaged = rtpdump.parse_records(padded[:-_SLACK])
        addresses, start_ns = self._header.addresses, self._header.start_ns
        packets = [(ip_udp_header(addresses, size) + kept, start_ns + ms * 10**6, 0) for ms, size, kept in records]
        return Frames.of_packets(packets), used, is_damaged


class _Pcapng:
    header_size = 0

    def __init__(self) -> None:
        self.untimed = 0
        self._order = "<"
        self._interfaces: list[tuple[int, int, int]] = []  # link type, time units in a second, offset in seconds

    def walk(self, padded: bytes) -> tuple[Frames, int, bool]:
        """As `_Pcap.walk`. A new section has its own byte order and interfaces, so each is walked apart."""
        parts: list[tuple[int, tuple[Integers, ...]]] = []
        at, is_damaged, data = 0, False, memoryview(padded)[:-_SLACK]
        while not parts or (data[at : at + 4] == _PCAPNG and at > parts[-1][0] and not is_damaged):
            if data[at : at + 4] == _PCAPNG and len(data) >= at + 12:
                self._order, self._interfaces = "<" if data[at + 8] == 0x4D else ">", []
            offsets, end, is_damaged = self._walk_section(data, at)
            parts.append((at, self._columns(padded, _joined(offsets))))
            at = end
        columns = [np.concatenate(column) for column in zip(*(columns for _, columns in parts), strict=True)]
        return Frames(padded, *columns), at, is_damaged

    def _walk_section(self, data: memoryview, first: int) -> tuple[list[Integers], int, bool]:
        at, end, offsets = first, len(data), list[Integers]()
        # A block begins with its type and size, and ends with its size again.
        words = np.frombuffer(data, self._order + "u4", end // 4)
        places = np.flatnonzero(words[:-1] == _PACKET)
        ends = places + words[places + 1] // 4
        fits = (
            (ends >= places + 8) & (ends <= len(words)) & (words[np.minimum(ends, len(words)) - 1] == words[places + 1])
        )
        runs = _Runs(4 * places[fits], 4 * ends[fits])
        while (at := runs.take(at, offsets)) + 12 <= end:
            kind, size = struct.unpack_from(self._order + "II", data, at)
            if kind == _SECTION and at > first:
                break
            elif size < 12 or size % 4 or size > _LARGEST_RECORD:
                return offsets, at, True
            elif size > end - at:
                break
            elif kind == _INTERFACE and size >= 20:
                self._interfaces.append(self._interface(data[at + 8 : at + size - 4]))
            elif kind in (_PACKET, _OLD_PACKET) and size >= 32:
                offsets.append(np.array([at]))
            elif kind == _SIMPLE_PACKET:
                self.untimed += 1
            at += size
        return offsets, at, False

    def _interface(self, body: memoryview) -> tuple[int, int, int]:
        units, offset_s, at = 10**6, 0, 8
        while at + 4 <= len(body):
            code, size = struct.unpack_from(self._order + "HH", body, at)
            value = body[at + 4 : at + 4 + size]
            if code == 9 and value:
                units = min((2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F), 10**18)
            elif code == 14 and len(value) == 8:
                (offset_s,) = struct.unpack(self._order + "q", value)
            at += 4 + size + -size % 4
        return struct.unpack_from(self._order + "H", body)[0], units, offset_s

    def _columns(self, data: bytes, at: Integers) -> tuple[Integers, ...]:
        word = self._order + "u4"
        is_old = gather(data, at, word) == _OLD_PACKET
        interfaces = np.where(is_old, gather(data, at + 8, self._order + "u2"), gather(data, at + 8, word))
        at, interfaces = at[interfaces < len(self._interfaces)], interfaces[interfaces < len(self._interfaces)]
        link_types, units, offsets_s = np.array(self._interfaces, np.int64).reshape(-1, 3)[interfaces].T
        seconds, fractions = np.divmod(gather(data, at + 12, word) << 32 | gather(data, at + 16, word), units)
        times_ns = (seconds + offsets_s) * 10**9 + np.rint(fractions * (1e9 / units)).astype(np.int64)
        sizes = np.minimum(gather(data, at + 20, word), gather(data, at + 4, word) - 32)
        return at + 28, at + 28 + sizes, times_ns, link_types, interfaces
