"""EVS frames, and their two RTP payload formats (TS 26.445 A.2.1 and A.2.2)."""

from collections.abc import Sequence
from typing import NamedTuple

from ..packet import PacketError
from .amr import AmrWb
from .amr_payload import AMR_WB_BITS

PRIMARY_RATES = (2800, 7200, 8000, 9600, 13200, 16400, 24400, 32000, 48000, 64000, 96000, 128000)
IO_RATES = AmrWb.bitrates
VARIABLE_RATE = 5900
"""The mean of frames of 2.8, 7.2 and 8 kbit/s."""

IO, GOOD = 0x20, 0x10
PRIMARY_SID, IO_SID, LOST, NO_DATA = 12, IO | GOOD | 9, 14, 15
NO_REQUEST = 0xFF
CHANNEL_AWARE_OFFSETS = (2, 3, 5, 7)

_PRIMARY_BITS = {index: rate // 50 for index, rate in enumerate(PRIMARY_RATES)} | {PRIMARY_SID: 48, LOST: 0, NO_DATA: 0}
# A compact payload has no header: its size in bytes says what it is.
COMPACT_KINDS = {bits // 8: kind for kind, bits in _PRIMARY_BITS.items() if bits} | {
    (AMR_WB_BITS[mode] + 3 + 7) // 8: IO | GOOD | mode for mode in range(len(IO_RATES))
}
_COMPACT_REQUESTS = (0, 1, 2, 4, 5, 7, 8)
"""The AMR-WB IO modes that the three bits of a compact payload can ask for. The eighth value asks for none."""
_REQUEST_TYPES = {"nb": 0, "io": 1, "wb": 2, "swb": 3, "fb": 4}
_CHANNEL_AWARE_TYPES = {"wb": 5, "swb": 6}


class EvsFrame(NamedTuple):
    """`kind` is the frame type of a table-of-contents byte. `data` has the bits in order, padded to whole bytes."""

    kind: int
    data: bytes = b""

    @property
    def bitrate(self) -> int | None:
        """None for a frame that is not speech."""
        rates = IO_RATES if self.kind & IO else PRIMARY_RATES
        return rates[self.kind & 0xF] if self.kind & 0xF < len(rates) else None


def bits_of(kind: int) -> int:
    bits = (AMR_WB_BITS if kind & IO else _PRIMARY_BITS).get(kind & 0xF)
    if bits is None:
        raise PacketError(f"0x{kind:02X} is not an EVS frame type")
    return bits


def request_byte(bitrate: int, bandwidth: str, channel_aware_offset: int) -> int:
    """The codec mode request of table A.3. Channel-aware mode is asked for with its high protection."""
    if bitrate in IO_RATES:
        return 0x80 | _REQUEST_TYPES["io"] << 4 | IO_RATES.index(bitrate)
    if channel_aware_offset:
        return 0x80 | _CHANNEL_AWARE_TYPES[bandwidth] << 4 | 4 + CHANNEL_AWARE_OFFSETS.index(channel_aware_offset)
    return 0x80 | _REQUEST_TYPES[bandwidth] << 4 | (0 if bitrate == VARIABLE_RATE else PRIMARY_RATES.index(bitrate))


def requested_bitrate(request: int) -> int | None:
    kind, index = request >> 4 & 7, request & 0xF
    if kind in _CHANNEL_AWARE_TYPES.values():
        return 13200 if index < 8 else None
    rates = IO_RATES if kind == _REQUEST_TYPES["io"] else (VARIABLE_RATE, *PRIMARY_RATES[1:])
    return rates[index] if kind < 7 and index < len(rates) else None


def pack(
    frames: Sequence[EvsFrame], request: int = NO_REQUEST, header_full_only: bool = False, always_requests: bool = False
) -> bytes:
    """Compact where that can carry the frames and the request, and header-full otherwise.

    With `always_requests`, the payload has a place for the request even if that asks for nothing. One of AMR-WB IO
    always has.
    """
    is_io = any(frame.kind & IO for frame in frames)
    may_be_compact = not header_full_only and len(frames) == 1 and (is_io or not always_requests)
    if may_be_compact and (payload := _pack_compact(frames[0], request)):
        return payload
    has_request = request != NO_REQUEST or is_io or always_requests
    contents = [(index < len(frames) - 1) << 6 | frame.kind for index, frame in enumerate(frames)]
    payload = bytes([request] * has_request + contents) + b"".join(frame.data for frame in frames)
    while not header_full_only and _compact_kind(payload) is not None:
        payload += b"\0"
    return payload


def unpack(payload: bytes, header_full_only: bool = False) -> tuple[list[EvsFrame], int]:
    """The frames, and the request in its header-full form."""
    kind = None if header_full_only else _compact_kind(payload)
    if kind is None:
        return _unpack_header_full(payload)
    if not kind & IO:
        return [EvsFrame(kind, payload)], NO_REQUEST
    width, code = bits_of(kind), payload[0] >> 5
    turned = int.from_bytes(payload) >> (8 * len(payload) - 3 - width) & ((1 << width) - 1)
    data = (((turned & 1) << (width - 1) | turned >> 1) << (-width % 8)).to_bytes((width + 7) // 8)
    return [EvsFrame(kind, data)], NO_REQUEST if code == 7 else request_byte(IO_RATES[_COMPACT_REQUESTS[code]], "", 0)


def _compact_kind(payload: bytes) -> int | None:
    # Seven bytes are either 2.8 kbit/s, whose first bit is 0, or a header-full AMR-WB IO silence descriptor.
    return None if len(payload) == 7 and payload[0] & 0x80 else COMPACT_KINDS.get(len(payload))


def _pack_compact(frame: EvsFrame, request: int) -> bytes | None:
    if not frame.kind & IO:
        return frame.data if request == NO_REQUEST and _compact_kind(frame.data) == frame.kind else None
    codes = {request_byte(IO_RATES[mode], "", 0): code for code, mode in enumerate(_COMPACT_REQUESTS)} | {NO_REQUEST: 7}
    if frame.kind not in COMPACT_KINDS.values() or request not in codes:
        return None
    width = bits_of(frame.kind)
    bits = int.from_bytes(frame.data) >> (-width % 8)
    turned = (bits << 1 | bits >> (width - 1)) & ((1 << width) - 1)  # the first bit goes last
    return ((codes[request] << width | turned) << (-(width + 3) % 8)).to_bytes((width + 3 + 7) // 8)


def _unpack_header_full(payload: bytes) -> tuple[list[EvsFrame], int]:
    has_request = bool(payload and payload[0] & 0x80)
    first = last = int(has_request)
    while last < len(payload) and payload[last] & 0x40:
        last += 1
    frames, position = [], last + 1
    for entry in payload[first : last + 1]:
        size = (bits_of(entry & 0x3F) + 7) // 8
        frames.append(EvsFrame(entry & 0x3F, payload[position : position + size]))
        position += size
    if position > len(payload) or any(payload[position:]) or any(entry & 0x80 for entry in payload[first : last + 1]):
        raise PacketError(f"{len(payload)} bytes do not make an EVS payload")
    return frames, payload[0] if has_request else NO_REQUEST
