"""Reads a capture into one table of all that looks like RTP, with the session descriptions around it."""

import ipaddress
import struct
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..sdp import Media, parse_media
from .files import Frames, gather, read_frames
from .layers import Datagrams, Leftovers, mixed, peel

Table = NDArray[Any]
Endpoint = tuple[str, int]

# `head` is the payload's first four bytes, and `payload` its place in `Capture.payloads`.
_ROW = np.dtype(
    [("time_ns", "i8"), ("stream", "i8"), ("path", "i4"), ("timestamp", "u4"), ("head", "u4"), ("payload", "i4"),
     ("sequence", "u2"), ("size", "u2"), ("type", "u1"), ("marker", "?")]
)  # fmt: skip
_MOST_DESCRIPTIONS = 100_000


@dataclass
class Capture:
    """`streams` holds each candidate's rows in the order of arrival, by source, destination and SSRC."""

    streams: dict[tuple[Endpoint, Endpoint, int], Table] = field(default_factory=dict)
    media: list[tuple[int, Media]] = field(default_factory=list)
    """Each with the time at which it was seen."""
    echoes: dict[tuple[bool, int], int] = field(default_factory=dict)
    payloads: list[bytes] = field(default_factory=list)
    frames: int = 0
    first_ns: int = 0
    last_ns: int = 0
    warnings: list[str] = field(default_factory=list)


def read_capture(path: Path, payloads_of: int | None = None) -> Capture:
    """Payloads are kept only for the SSRC `payloads_of`, so memory does not grow with the size of packets."""
    capture, leftovers = Capture(), Leftovers()
    tables: list[Table] = []
    names: dict[int, tuple[Endpoint, Endpoint, int]] = {}
    for outer in read_frames(path, capture.warnings):
        if len(outer.starts):
            capture.first_ns = min(capture.first_ns if capture.frames else 2**63, int(outer.times_ns.min()))
            capture.last_ns = max(capture.last_ns, int(outer.times_ns.max()))
            capture.frames += len(outer.starts)
        frames: Frames | None = outer
        for _ in range(4):  # fragments of a tunnel that holds fragments, and so on
            if frames is None:
                break
            _note_media(frames, capture)
            found, frames = peel(frames, leftovers)
            tables += [_rtp_rows(datagrams, names, capture, payloads_of) for datagrams in found]
    capture.echoes = leftovers.echoes
    if leftovers.unknown_links and not names:
        capture.warnings.append(f"No IP packets were found in link type {min(leftovers.unknown_links)}.")

    table = np.concatenate(tables) if tables else np.empty(0, _ROW)
    tables.clear()
    order = np.argsort(table["stream"], kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(table["stream"][order])) + 1) if names else []:
        if len(rows) > 1:
            capture.streams[names[int(table["stream"][rows[0]])]] = table.take(
                rows[np.argsort(table["time_ns"][rows], kind="stable")]
            )
    return capture


def _note_media(frames: Frames, capture: Capture) -> None:
    """Looks for SDP in the raw bytes, which finds it in SIP over any plain transport, in RTSP and in MEGACO."""
    at = 0
    while (at := frames.data.find(b"\nm=", at)) >= 0 and len(capture.media) < _MOST_DESCRIPTIONS:
        row = int(np.searchsorted(frames.starts, at, "right")) - 1
        if row >= 0 and at < frames.ends[row]:
            text = frames.data[frames.starts[row] : frames.ends[row]].decode("latin-1")
            capture.media += [(int(frames.times_ns[row]), media) for media in parse_media(text)]
            at = int(frames.ends[row]) - 1
        at += 1


def _rtp_rows(
    datagrams: Datagrams, names: dict[int, tuple[Endpoint, Endpoint, int]], capture: Capture, payloads_of: int | None
) -> Table:
    data = datagrams.data
    words = gather(data, datagrams.starts, ">u4")
    is_rtcp = (words >> 16 & 0xFF >= 192) & (words >> 16 & 0xFF <= 223)
    rows = np.flatnonzero(
        (words >> 30 == 2) & ~is_rtcp & (datagrams.sizes >= 12) & (datagrams.starts + 12 <= datagrams.ends)
    )
    words, at, ends = words[rows], datagrams.starts[rows], datagrams.ends[rows]
    bodies, stops = at + 12 + 4 * (words >> 24 & 15), at + datagrams.sizes[rows]
    bodies += np.where(words >> 28 & 1, 4 + 4 * gather(data, bodies + 2, ">u2"), 0)
    stops -= np.where((words >> 29 & 1 == 1) & (stops <= ends), gather(data, stops - 1, "u1"), 0)
    ssrcs = gather(data, at + 8, ">u4")

    table = np.empty(len(rows), _ROW)
    table["time_ns"], table["path"] = datagrams.times_ns[rows], datagrams.paths[rows]
    table["stream"] = streams = mixed(datagrams.flows[rows], ssrcs)
    table["sequence"], table["type"], table["marker"] = words & 0xFFFF, words >> 16 & 0x7F, words >> 23 & 1
    table["timestamp"], table["size"], table["payload"] = gather(data, at + 4, ">u4"), np.maximum(stops - bodies, 0), -1
    table["head"] = np.where(bodies < ends, gather(data, bodies, ">u4"), 0)
    for stream, first in zip(*(column.tolist() for column in np.unique(streams, return_index=True)), strict=True):
        if stream not in names:
            names[stream] = (
                *_endpoints(data, int(datagrams.ip_starts[rows[first]]), int(at[first]) - 8),
                int(ssrcs[first]),
            )
    for row in np.flatnonzero((ssrcs == payloads_of) & (stops <= ends)).tolist():
        table["payload"][row] = len(capture.payloads)
        capture.payloads.append(data[bodies[row] : stops[row]])
    return table


def _endpoints(data: bytes, ip_at: int, udp_at: int) -> tuple[Endpoint, Endpoint]:
    at, size = (ip_at + 8, 16) if data[ip_at] >> 4 == 6 else (ip_at + 12, 4)
    source, destination = (str(ipaddress.ip_address(data[start : start + size])) for start in (at, at + size))
    source_port, destination_port = struct.unpack_from("!HH", data, udp_at)
    return (source, source_port), (destination, destination_port)
