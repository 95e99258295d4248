"""What capturing tools put around a frame: PKTAP on macOS, NFLOG on Linux, and TZSP from a router."""

import numpy as np

from ..files import ETHERNET, RAW_IP, Frames, Integers, gather
from .payloads import Payloads, among, mixed

PKTAP, NFLOG = (149, 258), 239  # macOS writes 149, which is a number for private use

_PKTAP_SMALLEST, _PKTAP_PACKET = 108, 1
_NFLOG_HOOK, _NFLOG_TIME, _NFLOG_IN, _NFLOG_OUT, _NFLOG_PACKET = 1, 3, 4, 5, 9
_NFLOG_LONGEST_WAIT_NS, _NFLOG_BATCH_STEP_NS = 5 * 10**9, 100_000
_TZSP_PORT, _TZSP_PADDING, _TZSP_END = 37008, 0, 1
_TZSP_LINK_TYPES = {1: ETHERNET, 18: 105, 119: 119, 127: 163}  # the others are Wi-Fi
_MOST_FIELDS = 40


def open_pktap(frames: Frames, rows: Integers) -> tuple[Integers, Frames]:
    """Those of `rows` that hold a frame, and these frames."""
    data, at = frames.data, frames.starts[rows]
    sizes, kinds, link_types = (gather(data, at + offset, "<u4") for offset in (0, 4, 8))
    fits = (sizes >= _PKTAP_SMALLEST) & (at + sizes < frames.ends[rows]) & (kinds == _PKTAP_PACKET)
    rows, at = rows[fits], at[fits]
    name, direction = (gather(data, at + 12, "<i8"), gather(data, at + 20, "<i8")), gather(data, at + 36, "u1") & 3
    points = mixed(frames.interfaces[rows], *name, direction)
    return rows, Frames(
        data, at + sizes[fits], frames.ends[rows], frames.times_ns[rows], link_types[fits] & 0xFFFF, points
    )


def open_nflog(frames: Frames, rows: Integers) -> tuple[Integers, Frames]:
    """Those of `rows` that hold a packet, and these packets.

    The kernel hands its log over in batches, so its own time stamp is taken where it gives one.
    """
    data, at, ends = frames.data, frames.starts[rows] + 4, frames.ends[rows]
    times_ns, points = frames.times_ns[rows], mixed(frames.interfaces[rows], gather(data, at - 2, ">u2"))
    starts = np.zeros(len(rows), np.int64)
    # Fields are in the byte order of the host that logged. Their types are small, which shows that order.
    is_little = gather(data, at + 3, "u1") == 0
    left = np.arange(len(rows))
    for _ in range(_MOST_FIELDS):
        if not (left := left[at[left] + 4 <= ends[left]]).size:
            break
        here = at[left]
        sizes, kinds = (
            np.where(is_little[left], gather(data, here + offset, "<u2"), gather(data, here + offset, ">u2"))
            for offset in (0, 2)
        )
        chosen = left[among(kinds, (_NFLOG_HOOK, _NFLOG_IN, _NFLOG_OUT))]
        points[chosen] = mixed(points[chosen], gather(data, at[chosen] + 4, ">u4"))
        chosen = left[kinds == _NFLOG_TIME]
        logged_ns = gather(data, at[chosen] + 4, ">i8") * 10**9 + gather(data, at[chosen] + 12, ">i8") * 1000
        waits_ns = times_ns[chosen] - logged_ns
        times_ns[chosen] -= np.where((waits_ns > 0) & (waits_ns < _NFLOG_LONGEST_WAIT_NS), waits_ns, 0)
        is_packet = kinds == _NFLOG_PACKET
        starts[left[is_packet]] = here[is_packet] + 4
        ends[left[is_packet]] = np.minimum(ends[left], here + sizes)[is_packet]
        at[left] += (sizes + 3) & ~3
        left = left[(sizes >= 4) & ~is_packet]
    found = np.flatnonzero((starts > 0) & (starts < ends))
    link_types = np.full(len(found), RAW_IP)
    return rows[found], Frames(data, starts[found], ends[found], times_ns[found], link_types, points[found])


def count_batched(logged: Frames) -> int:
    """How many packets of NFLOG follow the one before so closely that they seem to have the time of their batch."""
    return int(np.count_nonzero(np.abs(np.diff(logged.times_ns)) < _NFLOG_BATCH_STEP_NS))


def open_tzsp(datagrams: Payloads) -> tuple[Integers, Frames]:
    """The datagrams that hold a frame, and these frames. Ethernet is known by its header, on any port."""
    data, openings = datagrams.data, datagrams.numbers_at(0, ">u4")
    link_types = np.zeros(len(datagrams), np.int64)
    for number, link_type in _TZSP_LINK_TYPES.items():
        link_types[openings & ~0x10000 == 0x01000000 | number] = link_type  # version 1, received or sent
    left = np.flatnonzero((link_types == ETHERNET) | ((link_types > 0) & datagrams.have_port(_TZSP_PORT)))
    at, ends = datagrams.starts + 4, np.minimum(datagrams.ends, datagrams.starts + datagrams.sizes)
    has_frame = np.zeros(len(datagrams), bool)
    for _ in range(_MOST_FIELDS):
        if not left.size:
            break
        tags = gather(data, at[left], "u1")
        at[left] += np.where(among(tags, (_TZSP_PADDING, _TZSP_END)), 1, 2 + gather(data, at[left] + 1, "u1"))
        has_frame[left[tags == _TZSP_END]] = True
        left = left[tags != _TZSP_END]
    rows = np.flatnonzero(has_frame & (at < ends))
    # A router may send each frame from another port, so the ports are no part of the point of capture.
    return rows, Frames(data, at[rows], ends[rows], datagrams.times_ns[rows], link_types[rows], datagrams.paths[rows])
