"""Files of EVS frames: MIME storage (TS 26.445 A.2.6) and ITU-T G.192."""

import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import numpy as np

from ..packet import PacketError
from .base import CodecError
from .evs_payload import GOOD, IO, IO_SID, LOST, NO_DATA, PRIMARY_SID, EvsFrame, bits_of

_MAGIC = b"#!EVS_MC1.0\n"
_GOOD_FRAME, _BAD_FRAME, _ZERO, _ONE = 0x6B21, 0x6B20, 0x7F, 0x81
# G.192 leaves out the last five bits of an AMR-WB IO silence descriptor: that it is an update, and the mode.
_IO_SID_BITS = 35
_KINDS = {bits_of(kind): kind for kind in (*range(PRIMARY_SID + 1), *range(IO | GOOD, IO_SID))} | {_IO_SID_BITS: IO_SID}


def read_frames(path: Path) -> list[EvsFrame]:
    """From a file in either form. Raises `CodecError`."""
    try:
        data = path.read_bytes()
        frames = from_mime(data) if data.startswith(_MAGIC) else from_g192(data)
    except OSError as error:
        raise CodecError(f"{path}: {error.strerror}.") from error
    except PacketError as error:
        raise CodecError(f"{path}: {error}.") from error
    if not any(frame.data for frame in frames):
        raise CodecError(f"{path}: the file holds no EVS frames.")
    return frames


def to_mime(frames: Sequence[EvsFrame]) -> bytes:
    return _MAGIC + (1).to_bytes(4) + b"".join(bytes([frame.kind]) + frame.data for frame in frames)


def from_mime(data: bytes) -> list[EvsFrame]:
    frames: list[EvsFrame] = []
    position = len(_MAGIC) + 4
    if data[:position] != to_mime([]):
        raise PacketError("not an EVS storage file of one channel")
    while position < len(data):
        end = position + 1 + (bits_of(data[position] & 0x3F) + 7) // 8
        if end > len(data):
            raise PacketError(f"the file ends within frame {len(frames) + 1}")
        frames.append(EvsFrame(data[position] & 0x3F, data[position + 1 : end]))
        position = end
    return frames


def to_g192(frames: Sequence[EvsFrame]) -> bytes:
    words = []
    for frame in frames:
        width = _IO_SID_BITS if frame.kind | GOOD == IO_SID else bits_of(frame.kind)
        bits = np.unpackbits(np.frombuffer(frame.data, np.uint8))[:width]
        if frame.kind & IO and frame.bitrate:
            bits = bits[np.argsort(_io_orders()[str(width)])]
        is_bad = frame.kind & 0xF == LOST or (frame.kind & (IO | GOOD) == IO and width)
        words += [_BAD_FRAME if is_bad else _GOOD_FRAME, width, *np.where(bits, _ONE, _ZERO).tolist()]
    return np.array(words, "<u2").tobytes()


def from_g192(data: bytes) -> list[EvsFrame]:
    words = np.frombuffer(data, ">u2" if data[:1] == b"\x6b" else "<u2", len(data) // 2)
    frames: list[EvsFrame] = []
    position, speech_kind = 0, 0
    while position < len(words):
        sync, width = [*words[position : position + 2].tolist(), 0][:2]
        bits, position = words[position + 2 : position + 2 + width] == _ONE, position + 2 + width
        if sync not in (_GOOD_FRAME, _BAD_FRAME) or (width and width not in _KINDS):
            raise PacketError(f"frame {len(frames) + 1} is not EVS in G.192 or MIME storage form")
        if position > len(words):
            raise PacketError(f"the file ends within frame {len(frames) + 1}")
        if sync == _BAD_FRAME or not width:
            frames.append(EvsFrame(speech_kind & (IO | GOOD) | (LOST if sync == _BAD_FRAME else NO_DATA)))
            continue
        kind = _KINDS[width]
        if kind == IO_SID:
            bits = np.concatenate([bits, np.unpackbits(np.array([0x10 | speech_kind & 0xF], np.uint8))[3:]])
        else:
            speech_kind, bits = kind, bits[_io_orders()[str(width)]] if kind & IO else bits
        frames.append(EvsFrame(kind, np.packbits(bits).tobytes()))
    return frames


@cache
def _io_orders() -> dict[str, list[int]]:
    """G.192 has AMR-WB IO bits as the encoder makes them; payloads have them sorted by importance."""
    return json.loads(Path(__file__).with_name("amr_wb_bit_order.json").read_bytes())["orders"]
