"""Takes the RED (RFC 2198) off a capture's audio, so that each row stands for its packet's own payload."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ...packet import PacketError
from ...redundancy import LARGEST_COPY, LARGEST_OFFSET, RedBlock, unpack
from ...sdp import VIDEO_CLOCK_RATE, Format
from ..reader import Capture, Name, Table
from .descriptions import REDUNDANCY, described_formats, nearest_first
from .wrappings import Seal, add_wrapping_columns, describe_payloads, payload_of

_FIRST_DYNAMIC_TYPE = 35
_TEXT_CLOCK_RATE = 1000
_MOST_INNER_TYPES = 6
_SAMPLE_PACKETS = 200


def red_candidates(capture: Capture, told: Mapping[int | None, Format]) -> dict[tuple[Name, int], bool]:
    """The payload types of each stream that may be RED, and whether SDP or the user says so."""
    media_by_port = defaultdict(list)
    for entry in capture.media:
        media_by_port[entry[1].port].append(entry)
    found = {}
    for name, rows in capture.streams.items():
        if rows["type"].max() < _FIRST_DYNAMIC_TYPE:
            continue
        source, destination, _ = name
        media = media_by_port[destination[1]] + media_by_port[source[1]]
        described = described_formats(nearest_first(media, source, destination, int(rows["time_ns"][0])), told)
        for number in np.flatnonzero(np.bincount(rows["type"])).tolist():
            if (known := described.get(number)) is None:
                if _begins_like_red(rows[np.flatnonzero(rows["type"] == number)[:_SAMPLE_PACKETS]]):
                    found[name, number] = False
            elif known.name == REDUNDANCY and known.clock_rate not in (VIDEO_CLOCK_RATE, _TEXT_CLOCK_RATE):
                found[name, number] = True
    return found


def take_off_red(capture: Capture, candidates: Mapping[tuple[Name, int], bool]) -> None:
    """The capture must have the candidates' whole packets. Those stay as they are."""
    for (name, number), is_named in candidates.items():
        add_wrapping_columns(capture)
        rows = capture.streams[name]
        places = np.flatnonzero((rows["type"] == number) & (rows["size"] > 0))
        blocks = [red_blocks(capture.packets[index]) if index >= 0 else [] for index in rows["packet"][places].tolist()]
        whole = [each for each in blocks if each]
        types = np.bincount([each[-1].payload_type for each in whole], minlength=1)
        # Half of all ciphertext has the form of RED, but with any payload type inside.
        is_red = len(whole) > 0.75 * len(blocks) and np.count_nonzero(types) <= _MOST_INNER_TYPES
        if is_red and (is_named or _copies_are_true(whole)):
            chosen, is_whole = rows["type"] == number, np.array([bool(each) for each in blocks])
            rows["red_type"][chosen], rows["type"][chosen] = number, types.argmax()
            rows["type"][places[is_whole]] = [each[-1].payload_type for each in whole]
            describe_payloads(rows, places[is_whole].tolist(), [each[-1].payload for each in whole])
            rows["seal"][places[~is_whole]], rows["packet"][places[~is_whole]] = Seal.UNREADABLE, -1


def red_blocks(packet: bytes) -> list[RedBlock]:
    """With the packet's own last. Empty if the packet is malformed."""
    try:
        return unpack(payload_of(packet))
    except PacketError:
        return []


def _begins_like_red(rows: Table) -> bool:
    """Whether many payloads begin with the header of a copy that is as old as one of the packets before them."""
    heads, timestamps = rows["head"], rows["timestamp"]
    has_copy = (heads >> 31 == 1) & ((heads & LARGEST_COPY) + 5 <= rows["size"])
    offsets = heads >> 10 & LARGEST_OFFSET
    return len(rows) >= 5 and bool(np.mean(has_copy & (offsets > 0) & np.isin(timestamps - offsets, timestamps)) > 0.3)


def _copies_are_true(blocks: list[list[RedBlock]]) -> bool:
    """Whether most copies are, byte for byte, the payload of a packet. No other format does that by chance."""
    sent = {each[-1].payload for each in blocks} - {b""}
    copies = [copy.payload in sent for each in blocks for copy in each[:-1]]
    return len(copies) >= 3 and bool(np.mean(copies) > 0.5)
