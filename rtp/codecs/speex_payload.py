"""Cuts a Speex payload into its frames, which are joined bit to bit (RFC 5574 3.3)."""

from ..packet import PacketError

# The bits of a frame's part, with its header, by its mode: the narrow band, and each further band above it.
_NARROW_BITS = (5, 43, 119, 160, 220, 300, 364, 492, 79)
_BAND_BITS = (4, 36, 112, 192, 352)
_USERS_MESSAGE, _REQUEST, _TERMINATOR = 13, 14, 15
_REQUEST_BITS = (1, 1, 4, 4, 4, 4, 4, 4, 8, 8, 16, 16, 32, 32, 64, 64)
_MOST_BANDS, _MOST_FRAMES = 2, 50
_LONGEST_PADDING_BITS = 64  # a sender may write a terminator for each frame that it leaves out


def speex_frames(payload: bytes, bands: int) -> list[bytes]:
    """Each frame in whole bytes, with just so many bands above the narrow one. Raises `PacketError`.

    A sender may have more or fewer bands than its SDP says. Those that it lacks are added as silent.
    """
    bits = format(int.from_bytes(payload), f"0{8 * len(payload)}b") if payload else ""
    frames: list[bytes] = []
    at = 0

    def number(start: int, width: int) -> int:
        return int(bits[start : start + width].ljust(width, "0"), 2)

    while at + 5 <= len(bits) and (mode := number(at, 5)) != _TERMINATOR and len(frames) < _MOST_FRAMES:
        if mode in (_REQUEST, _USERS_MESSAGE):
            at += 9 + (_REQUEST_BITS[number(at + 5, 4)] if mode == _REQUEST else 5 + 8 * number(at + 5, 4))
            continue
        if mode >= len(_NARROW_BITS):
            raise PacketError("the payload has a mode that Speex lacks")
        parts = [bits[at : (at := at + _NARROW_BITS[mode])]]
        while number(at, 1) and len(parts) <= _MOST_BANDS:
            if (mode := number(at + 1, 3)) >= len(_BAND_BITS):
                raise PacketError("the payload has a mode that Speex lacks")
            parts.append(bits[at : (at := at + _BAND_BITS[mode])])
        frames.append(_in_bytes("".join([*parts, *["1000"] * bands][: 1 + bands])))
    if at > len(bits) or len(bits) - at > _LONGEST_PADDING_BITS:
        raise PacketError(f"{len(payload)} bytes do not make a Speex payload")
    return frames


def _in_bytes(bits: str) -> bytes:
    """Ends the frame with a terminator, without which the decoder would look for another."""
    bits += "01111"
    bits += "1" * (-len(bits) % 8)
    return int(bits, 2).to_bytes(len(bits) // 8)
