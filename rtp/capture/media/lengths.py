"""How many ticks of sound a payload holds, as far as its size and its first four bytes say."""

import numpy as np

from ...codecs import Codec
from ...codecs.amr import Amr
from ...codecs.evs_payload import COMPACT_KINDS
from ...codecs.g726 import G726_BITS
from ...codecs.received_only import G723_FRAME_BYTES, ILBC_FRAME_MS, ilbc_frame_bytes
from ...codecs.registry import class_for_encoding
from ...sdp import Format
from ..files import Integers

UNSTATED = -1

_LONGEST_OPUS_TICKS = 5760


def class_of(payload_format: Format) -> type[Codec]:
    """The codec's class, which knows how its payloads look. For a codec that calls cannot use, the defaults."""
    return class_for_encoding(payload_format.name) or Codec


def ticks_by_size(payload_format: Format, sizes: Integers) -> Integers | None:
    """None for a codec whose bit rate varies. `UNSTATED` for a size that is not a whole number of its frames."""
    name, kind, sizes = payload_format.name, class_of(payload_format), sizes.astype(np.int64)
    if kind.bytes_per_tick == 1:  # G.711 and G.722 are taken as mono whatever their SDP says
        return sizes
    if kind.bytes_per_tick:
        return _whole_frames(sizes, kind.bytes_per_tick * payload_format.channels, 1)
    if name in G726_BITS:
        return _whole_frames(8 * sizes, G726_BITS[name], 1)
    if name == "G729":  # a silence descriptor of 2 bytes may follow, and stands for a frame
        return _whole_frames(np.where(sizes % 10 == 2, sizes + 8, sizes), 10, 80)
    if name == "GSM":
        return _whole_frames(sizes, 33, 160)
    if name == "ILBC":
        frame_bytes = ilbc_frame_bytes(payload_format, sizes)
        return _whole_frames(sizes, frame_bytes, 8 * ILBC_FRAME_MS[frame_bytes])
    return None


def ticks_by_content(payload_format: Format, heads: Integers, sizes: Integers) -> Integers | None:
    """For plain payloads. None for a codec whose payloads do not say, and `UNSTATED` for each that does not."""
    if (by_size := ticks_by_size(payload_format, sizes)) is not None:
        return by_size
    kind, heads, sizes = class_of(payload_format), heads.astype(np.int64), sizes.astype(np.int64)
    frame_ticks = payload_format.clock_rate // 50
    if issubclass(kind, Amr):
        ticks = frame_ticks * _amr_frames(kind, payload_format.parameter("octet-align") == "1", heads, sizes)
    elif payload_format.name == "EVS":
        ticks = frame_ticks * _evs_frames(payload_format.parameter("hf-only") == "1", heads, sizes)
    elif payload_format.name == "G723":
        frame_bytes = np.array(G723_FRAME_BYTES)[heads >> 24 & 3]
        ticks = _whole_frames(np.where(sizes % frame_bytes == 4, sizes - 4 + frame_bytes, sizes), frame_bytes, 240)
    elif (stated := kind.payload_ticks(heads)) is None:
        return None
    elif payload_format.name == "OPUS":
        ticks = np.where(stated <= _LONGEST_OPUS_TICKS, stated * payload_format.clock_rate // 48000, 0)
    else:
        ticks = stated
    is_absent = (heads == 0) & (sizes >= 4) & kind.has_payload_header  # as in a capture of headers alone
    return np.where((ticks > 0) & ~is_absent, ticks, UNSTATED)


def single_frame_sizes(payload_format: Format) -> list[int]:
    """For AMR and EVS, the sizes that a payload of one frame can have. Empty for other codecs."""
    kind = class_of(payload_format)
    if issubclass(kind, Amr):
        header_bits = 16 if payload_format.parameter("octet-align") == "1" else 10
        return [(header_bits + bits + 7) // 8 for bits in kind.bits.values()]
    return list(COMPACT_KINDS) if payload_format.name == "EVS" else []


def _whole_frames(sizes: Integers, frame_size: int | Integers, frame_ticks: int) -> Integers:
    frames, rest = np.divmod(sizes, frame_size)
    return np.where(rest == 0, frames * frame_ticks, UNSTATED)


def _amr_frames(kind: type[Amr], is_octet_aligned: bool, heads: Integers, sizes: Integers) -> Integers:
    """Counts the table of contents (RFC 4867 4.3.2), and gives 0 where the size does not bear it out.

    The entries that lie beyond the head are taken to be like the last one in it.
    """
    widths = np.array([kind.bits.get(frame_type, 1 << 20) for frame_type in range(16)])
    first_bit, entry_bits = (8, 8) if is_octet_aligned else (4, 6)
    widths = entry_bits + (widths + -widths % 8 if is_octet_aligned else widths)
    frames, spare_bits, goes_on = np.zeros(len(heads), int), 8 * sizes - first_bit, np.ones(len(heads), bool)
    for start in range(first_bit, 32 - entry_bits + 1, entry_bits):
        entries = heads >> (32 - 5 - start)
        frames += goes_on
        spare_bits -= goes_on * widths[entries & 15]
        goes_on &= entries & 16 != 0
    unseen = np.where(goes_on & (widths[entries & 15] > entry_bits), spare_bits // widths[entries & 15], 0).clip(0)
    spare_bits -= unseen * widths[entries & 15]
    return np.where((spare_bits >= 0) & (spare_bits < 8) & (goes_on == (unseen > 0)), frames + unseen, 0)


def _evs_frames(is_header_full: bool, heads: Integers, sizes: Integers) -> Integers:
    """One for a compact payload, and else the entries of its table of contents (TS 26.445 A.2). 0 for a long table."""
    entries = np.where(heads >> 31, heads << 8 | 0x40, heads)  # without the mode request
    frames = np.select([entries >> shift & 0x40 == 0 for shift in (24, 16, 8, 0)], [1, 2, 3, 4], 0)
    return frames if is_header_full else np.where(np.isin(sizes, list(COMPACT_KINDS)), 1, frames)
