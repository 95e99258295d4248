"""The codec and mode of each captured packet, as far as its first bytes and its size show them."""

from functools import lru_cache

import numpy as np

from ...codecs import evs_payload
from ...codecs.amr import AmrWb
from ...codecs.evs import Evs
from ...packet import PacketError
from ...sdp import Format
from ..files import Integers
from ..formats import Identity
from ..reader import Table

_BANDWIDTHS = ("NB", "WB", "SWB", "FB")
# An EVS frame at these bit rates begins with two bits for its bandwidth.
_WITH_TWO_BITS = (9600, 16400, 24400)
# One of 13.2 kbit/s begins with five bits for its bandwidth and its coding. Channel-aware mode is left out.
_BANDWIDTH_AT_13200 = {
    **dict.fromkeys((*range(5), 15, 16, 29), "NB"),
    **dict.fromkeys((*range(5, 10), 17, 18, 30), "WB"),
    **dict.fromkeys((*range(10, 15), 19, 20, 31), "SWB"),
}


def packet_modes(rows: Table, identity: Identity) -> tuple[list[str], Integers]:
    """The modes' names, such as "PCMU", "AMR-WB 12.65" and "EVS SWB 24.4", and for each packet an index into them."""
    names: dict[str, int] = {}
    indices = np.zeros(len(rows), int)
    for number in np.unique(rows["type"]).tolist():
        chosen = np.flatnonzero(rows["type"] == number)
        payload_format = identity.formats[number]
        if not identity.is_readable or payload_format.name not in (AmrWb.encoding_name, Evs.encoding_name):
            indices[chosen] = names.setdefault(payload_format.name, len(names))
            continue
        own = (_mode(payload_format, head, size) for head, size in rows[chosen][["head", "size"]].tolist())
        indices[chosen] = [names.setdefault(name, len(names)) for name in own]
    return list(names), indices


def _mode(payload_format: Format, head: int, size: int) -> str:
    if payload_format.name == Evs.encoding_name:
        return _evs_mode(head.to_bytes(4).ljust(size, b"\0")[:size], _layout(payload_format, "hf-only"))
    kind = head >> (19 if _layout(payload_format, "octet-align") else 23) & 0xF  # RFC 4867 4.3.2 and 4.4.2
    return f"AMR-WB {AmrWb.bitrates[kind] / 1000:g}" if kind < len(AmrWb.bitrates) else "AMR-WB without speech"


@lru_cache(maxsize=16)
def _layout(payload_format: Format, parameter: str) -> bool:
    return payload_format.parameter(parameter) == "1"


def _evs_mode(payload: bytes, header_full_only: bool) -> str:
    """Takes a payload of the true size, of which only the first four bytes are true."""
    try:
        frames, _ = evs_payload.unpack(payload, header_full_only)
    except PacketError:
        return "EVS in an unknown mode"
    if not (frame := next((frame for frame in frames if frame.bitrate), None)) or not frame.bitrate:
        return "EVS without speech"
    rate = f"{frame.bitrate / 1000:g}"
    if frame.kind & evs_payload.IO:
        return f"EVS AMR-WB IO {rate}"
    if len(frames) > 2:  # the table of contents has pushed the frame's first byte out of sight
        return f"EVS {rate} in an unknown bandwidth"
    if frame.bitrate == 13200:
        return f"EVS {_BANDWIDTH_AT_13200.get(frame.data[0] >> 3, 'channel-aware')} {rate}"
    return f"EVS {_BANDWIDTHS[frame.data[0] >> 6]} {rate}" if frame.bitrate in _WITH_TWO_BITS else f"EVS {rate}"
