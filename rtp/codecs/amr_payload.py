"""The two RTP packings of AMR and AMR-WB (RFC 4867 4.3 and 4.4), to and from frames in storage form (5.3)."""

from collections.abc import Mapping, Sequence

from ..packet import PacketError

NO_DATA = 15
NO_MODE_REQUEST = 15

# Bits in a frame, by frame type: the speech modes, then the silence descriptor, then the empty types.
AMR_BITS = dict(enumerate((95, 103, 118, 134, 148, 159, 204, 244, 39))) | {NO_DATA: 0}
AMR_WB_BITS = dict(enumerate((132, 177, 253, 285, 317, 365, 397, 461, 477, 40))) | {14: 0, NO_DATA: 0}


def frame_type(frame: bytes) -> int:
    return frame[0] >> 3 & 0xF


def pack(
    frames: Sequence[bytes], bits: Mapping[int, int], octet_aligned: bool, request: int = NO_MODE_REQUEST
) -> bytes:
    fields = [(request, 4)]
    fields += [((index < len(frames) - 1) << 5 | frame[0] >> 2 & 0x1F, 6) for index, frame in enumerate(frames)]
    for frame in frames:
        width = bits[frame_type(frame)]
        fields.append((int.from_bytes(frame[1:]) >> (8 * len(frame[1:]) - width), width))
    packed = length = 0
    for value, width in fields:
        padding = -width % 8 if octet_aligned else 0
        packed = (packed << width | value) << padding
        length += width + padding
    return (packed << (-length % 8)).to_bytes((length + 7) // 8)


def unpack(payload: bytes, bits: Mapping[int, int], octet_aligned: bool) -> list[bytes]:
    frames = _try_unpack(payload, bits, octet_aligned)
    if frames is not None:
        return frames
    if _try_unpack(payload, bits, not octet_aligned) is None:
        raise PacketError(f"{len(payload)} bytes do not make a payload of this AMR codec")
    names = ("bandwidth-efficient", "octet-aligned")
    raise PacketError(f"the AMR payload is {names[not octet_aligned]}, but {names[octet_aligned]} was agreed")


def _try_unpack(payload: bytes, bits: Mapping[int, int], octet_aligned: bool) -> list[bytes] | None:
    packed, left = int.from_bytes(payload), 8 * len(payload)

    def take(width: int) -> int:
        nonlocal left
        value = packed >> (left - width) & ((1 << width) - 1) if width <= left else 0
        left -= width + (-width % 8 if octet_aligned else 0)
        return value

    take(4)
    entries = [take(6)]
    while entries[-1] >> 5:
        entries.append(take(6))
    frames = []
    for entry in entries:
        width = bits.get(entry >> 1 & 0xF)
        if width is None:
            return None
        frames.append(bytes([(entry & 0x1F) << 2]) + (take(width) << (-width % 8)).to_bytes((width + 7) // 8))
    return frames if 0 <= left < 8 else None
