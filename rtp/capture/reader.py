"""Reads a capture into one table of all that looks like RTP, with the session descriptions around it."""

import ipaddress
import struct
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..sdp import Media, parse_media
from .files import Frames, Integers, gather, read_frames
from .layers import Datagrams, Leftovers, mixed, peel

Table = NDArray[Any]
Endpoint = tuple[str, int]
Name = tuple[Endpoint, Endpoint, int]

# `head` is the payload's first four bytes, and `packet` the place of the whole packet in `Capture.packets`, or -1.
_ROW = np.dtype(
    [("time_ns", "i8"), ("stream", "i4"), ("path", "i4"), ("timestamp", "u4"), ("head", "u4"), ("packet", "i4"),
     ("sequence", "u2"), ("size", "u2"), ("type", "u1"), ("marker", "?")]
)  # fmt: skip
_MOST_DESCRIPTIONS = 100_000


@dataclass(frozen=True)
class SeenSip:
    """A whole SIP message, with the time of its last byte."""

    time_ns: int
    source: Endpoint
    destination: Endpoint
    data: bytes


@dataclass
class Capture:
    """`streams` holds each candidate's rows in the order of arrival, by source, destination and SSRC."""

    streams: dict[Name, Table] = field(default_factory=dict)
    media: list[tuple[int, Media]] = field(default_factory=list)
    """Each with the time at which it was seen."""
    echoes: dict[tuple[bool, int], int] = field(default_factory=dict)
    syns: list[tuple[int, Endpoint, Endpoint]] = field(default_factory=list)
    """The time, the client and the server of each TCP SYN."""
    sip: list[SeenSip] = field(default_factory=list)
    handshakes: dict[tuple[Endpoint, Endpoint], tuple[int, str]] = field(default_factory=dict)
    """By source and destination: when keys were first being agreed there, and whether by "ZRTP" or "DTLS"."""
    packets: list[bytes] = field(default_factory=list)
    frames: int = 0
    first_ns: int = 0
    last_ns: int = 0
    warnings: list[str] = field(default_factory=list)


def read_capture(path: Path, keep: Collection[int] = ()) -> Capture:
    """Whole packets are kept only for the SSRCs in `keep`, so memory does not grow with the size of packets."""
    capture, leftovers = Capture(), Leftovers()
    tables: list[Table] = []
    names: dict[int, tuple[int, Name]] = {}  # each stream's number and name, by its hash
    for outer in read_frames(path, capture.warnings):
        if len(outer.starts):
            capture.first_ns = min(capture.first_ns if capture.frames else 2**63, int(outer.times_ns.min()))
            capture.last_ns = max(capture.last_ns, int(outer.times_ns.max()))
            capture.frames += len(outer.starts)
        frames: Frames | None = outer
        for _ in range(4):  # fragments of a tunnel that holds fragments, and so on
            if frames is None:
                break
            found, unwrapped = peel(frames, leftovers)
            is_rtp = np.zeros(len(frames.starts), bool)
            for datagrams in found:
                rows = _rtp_like(datagrams)
                is_rtp[datagrams.frames[rows]] = True
                tables.append(_rtp_rows(datagrams, rows, names, capture, keep))
            _note_media(frames, is_rtp, capture)
            frames = unwrapped
    capture.echoes = leftovers.echoes
    capture.syns = [(time_ns, *_endpoints(headers, 0, len(headers) - 4)) for time_ns, headers in leftovers.syns]
    if leftovers.unknown_links and not names:
        capture.warnings.append(f"No IP packets were found in link type {min(leftovers.unknown_links)}.")

    for (_, name), own in zip(names.values(), _by_stream(tables, len(names)), strict=True):
        if len(own) > 1:
            is_sorted = np.all(np.diff(own["time_ns"]) >= 0)
            capture.streams[name] = own if is_sorted else own.take(np.argsort(own["time_ns"], kind="stable"))
    return capture


def _by_stream(tables: list[Table], count: int) -> list[Table]:
    if not count:
        return []
    # Joined as plain bytes, because numpy copies records field by field.
    table = np.concatenate([piece.view(np.uint8) for piece in tables]).view(_ROW)
    tables.clear()
    numbers = table["stream"].astype(np.min_scalar_type(count))  # small integers sort fastest
    table = table.take(np.argsort(numbers, kind="stable"))
    return np.split(table, np.cumsum(np.bincount(numbers))[:-1])


def _note_media(frames: Frames, is_rtp: Integers, capture: Capture) -> None:
    """Looks for SDP in the raw bytes, which finds it in SIP over any plain transport, in RTSP and in MEGACO."""
    edges = np.flatnonzero(np.diff(~is_rtp, prepend=False, append=False))
    for at, end in zip(frames.starts[edges[::2]].tolist(), frames.ends[edges[1::2] - 1].tolist(), strict=True):
        while (at := frames.data.find(b"\nm=", at, end)) >= 0 and len(capture.media) < _MOST_DESCRIPTIONS:
            row = int(np.searchsorted(frames.starts, at, "right")) - 1
            text = frames.data[frames.starts[row] : frames.ends[row]].decode("latin-1")
            capture.media += [(int(frames.times_ns[row]), media) for media in parse_media(text)]
            at = max(int(frames.ends[row]), at + 1)


def _rtp_like(datagrams: Datagrams) -> Integers:
    first, second = np.divmod(gather(datagrams.data, datagrams.starts, ">u2"), 256)
    has_header = (datagrams.sizes >= 12) & (datagrams.starts + 12 <= datagrams.ends)
    return np.flatnonzero((first >> 6 == 2) & ((second < 192) | (second > 223)) & has_header)


def _rtp_rows(
    datagrams: Datagrams,
    rows: Integers,
    names: dict[int, tuple[int, Name]],
    capture: Capture,
    keep: Collection[int],
) -> Table:
    data, at, ends = datagrams.data, datagrams.starts[rows], datagrams.ends[rows]
    words = gather(data, at, ">u4")
    bodies, stops = at + 12 + 4 * (words >> 24 & 15), at + datagrams.sizes[rows]
    extended, padded = np.flatnonzero(words & 1 << 28), np.flatnonzero((words & 1 << 29 != 0) & (stops <= ends))
    bodies[extended] += 4 + 4 * gather(data, bodies[extended] + 2, ">u2")
    stops[padded] -= gather(data, stops[padded] - 1, "u1")
    ssrcs = gather(data, at + 8, ">u4")

    table = np.empty(len(rows), _ROW)
    table["time_ns"], table["path"] = datagrams.times_ns[rows], datagrams.paths[rows]
    table["sequence"], table["type"], table["marker"] = words & 0xFFFF, words >> 16 & 0x7F, words >> 23 & 1
    table["timestamp"], table["size"], table["packet"] = gather(data, at + 4, ">u4"), np.maximum(stops - bodies, 0), -1
    table["head"] = np.where(bodies < ends, gather(data, bodies, ">u4"), 0)
    hashes, places = np.unique(mixed(datagrams.flows[rows], ssrcs), return_inverse=True)
    examples = np.empty(len(hashes), int)
    examples[places] = np.arange(len(places))
    for key, row in zip(hashes.tolist(), examples.tolist(), strict=True):
        if key not in names:
            ends_of_flow = _endpoints(data, int(datagrams.ip_starts[rows[row]]), int(at[row]) - 8)
            names[key] = len(names), (*ends_of_flow, int(ssrcs[row]))
    table["stream"] = np.array([names[key][0] for key in hashes.tolist()], int)[places]
    for row in np.flatnonzero(np.isin(ssrcs, list(keep)) & (stops <= ends)).tolist():
        table["packet"][row] = len(capture.packets)
        capture.packets.append(data[at[row] : at[row] + datagrams.sizes[rows[row]]])
    return table


def _endpoints(data: bytes, ip_at: int, udp_at: int) -> tuple[Endpoint, Endpoint]:
    at, size = (ip_at + 8, 16) if data[ip_at] >> 4 == 6 else (ip_at + 12, 4)
    source, destination = (str(ipaddress.ip_address(data[start : start + size])) for start in (at, at + size))
    source_port, destination_port = struct.unpack_from("!HH", data, udp_at)
    return (source, source_port), (destination, destination_port)
