"""What was found around each packet's own payload: SRTP, and RED.

Most captures have neither. So the two columns that say it are only added to the rows of those that may have.
"""

from enum import IntEnum

import numpy as np

from ...packet import PacketError, RtpPacket
from ..files import Integers
from ..reader import Capture, Table

NO_RED = -1


class Seal(IntEnum):
    """What keys and handshakes say of a packet's encryption."""

    NOTHING_KNOWN = 0
    DECRYPTED = 1
    KEY_FAILS = 2
    """A key is given for its stream, and the packet does not authenticate with it."""
    CUT_SHORT = 3
    """A key is given for its stream, and the capture holds too little of the packet to try it."""
    AFTER_ZRTP = 4
    AFTER_DTLS = 5
    UNREADABLE = 6
    """The others of its stream could be decrypted or taken out of their RED, and this one could not."""


def add_wrapping_columns(capture: Capture) -> None:
    """Gives the rows of all streams `seal`, and `red_type` for the payload type of the RED that a payload came in."""
    for name, rows in capture.streams.items():
        if not _has_columns(rows):
            names = list(rows.dtype.names or ())
            columns = [(each, rows.dtype[each]) for each in names] + [("seal", "u1"), ("red_type", "i1")]
            wider = np.zeros(len(rows), columns)
            wider[names] = rows
            wider["red_type"] = NO_RED
            capture.streams[name] = wider


def seals(rows: Table) -> Integers:
    return rows["seal"] if _has_columns(rows) else np.zeros(len(rows), np.uint8)


def readable(rows: Table) -> Table:
    """The rows but for those that are `Seal.UNREADABLE`."""
    return rows.compress(rows["seal"] != Seal.UNREADABLE) if _has_columns(rows) else rows


def red_types(rows: Table) -> list[int]:
    """The payload types of the RED that has been taken off these packets."""
    return np.unique(rows["red_type"][rows["red_type"] != NO_RED]).tolist() if _has_columns(rows) else []


def payload_of(packet: bytes) -> bytes:
    """Empty for a packet that is shorter than its header says."""
    try:
        return RtpPacket.parse(packet).payload
    except PacketError:
        return b""


def describe_payloads(rows: Table, places: list[int], payloads: list[bytes]) -> None:
    """Makes the rows at these places stand for other payloads."""
    rows["size"][places] = [len(payload) for payload in payloads]
    rows["head"][places] = [int.from_bytes(payload[:4].ljust(4, b"\0")) for payload in payloads]


def _has_columns(rows: Table) -> bool:
    return "seal" in (rows.dtype.names or ())
