"""Codecs that are decoded from captures, through PyAV, and that we cannot send: G.726, GSM, iLBC, Speex and G.723.1."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from ..packet import PacketError
from ..sdp import STATIC_FORMATS, Format
from .av_decoder import AvDecoder
from .base import Codec, CodecError, Decoder, Encoder, Pcm
from .g726 import G726_BITS, G726Decoder
from .speex_payload import speex_frames

ILBC_FRAME_MS = {38: 20, 50: 30}
"""By the bytes of a frame."""
G723_FRAME_BYTES = (24, 20, 4, 1)
"""By the last two bits of a frame's first byte (RFC 3551 4.5.3)."""

_GSM_FRAME_BYTES, _GSM_SIGNATURE = 33, 0xD
_ILBC_SETTLING_FRAMES = 6
_SPEEX_RATES = (8000, 16000, 32000)


def ilbc_frame_bytes(payload_format: Format, sizes: NDArray[np.integer]) -> int:
    """The payloads' sizes decide, since the two ends may each have asked for another mode (RFC 3952 5)."""
    short, long = (int(np.sum(sizes % size == 0)) for size in ILBC_FRAME_MS)
    return 38 if short > long or (short == long and payload_format.parameter("mode") == "20") else 50


def _cut(payload: bytes, frame_bytes: int, name: str) -> list[bytes]:
    if len(payload) % frame_bytes:
        raise PacketError(f"{len(payload)} bytes do not make a payload of {name}")
    return [payload[start : start + frame_bytes] for start in range(0, len(payload), frame_bytes)]


class _GsmDecoder(Decoder):
    def __init__(self) -> None:
        self._av = AvDecoder("gsm")

    def decode(self, payload: bytes) -> Pcm:
        frames = _cut(payload, _GSM_FRAME_BYTES, "GSM")
        if any(frame[0] >> 4 != _GSM_SIGNATURE for frame in frames):
            raise PacketError("the payload lacks GSM's signature")
        return self._av.decode(frames)


class _IlbcDecoder(Decoder):
    def __init__(self, payload_format: Format) -> None:
        self._format = payload_format
        self._by_size: dict[int, AvDecoder] = {}

    def decode(self, payload: bytes) -> Pcm:
        frame_bytes = ilbc_frame_bytes(self._format, np.array([len(payload)]))
        if not (frames := _cut(payload, frame_bytes, "iLBC")):
            return np.empty(0, np.int16)
        if any(frame[-1] & 1 for frame in frames):
            raise PacketError("an iLBC frame is marked as empty")
        if frame_bytes not in self._by_size:
            self._by_size[frame_bytes] = AvDecoder("ilbc", block_align=frame_bytes)
            # FFmpeg's decoder starts with an unstable filter, which turns its first frames into a full-scale burst.
            self._by_size[frame_bytes].decode(frames[:1] * _ILBC_SETTLING_FRAMES)
        return self._by_size[frame_bytes].decode(frames)


class _SpeexDecoder(Decoder):
    def __init__(self, sample_rate: int) -> None:
        self._av = AvDecoder("speex", sample_rate)
        self._layers = _SPEEX_RATES.index(sample_rate)

    def decode(self, payload: bytes) -> Pcm:
        return self._av.decode(speex_frames(payload, self._layers))


class _G723Decoder(Decoder):
    def __init__(self) -> None:
        self._av = AvDecoder("g723_1")

    def decode(self, payload: bytes) -> Pcm:
        frames, start = [], 0
        while start < len(payload):
            frames.append(payload[start : (start := start + G723_FRAME_BYTES[payload[start] & 3])])
        if start > len(payload):
            raise PacketError(f"{len(payload)} bytes do not make a payload of G.723.1")
        return self._av.decode(frames)


@dataclass(frozen=True)
class ReceivedOnly(Codec):
    """Any of these codecs. Which one, `theirs` says."""

    payload_type: ClassVar[int] = 96
    ENCODING_NAMES: ClassVar[tuple[str, ...]] = (*G726_BITS, "GSM", "ILBC", "SPEEX", "G723")

    bitrate: int = 0
    theirs: Format = STATIC_FORMATS[3]

    @classmethod
    def for_decoding(cls, theirs: Format) -> Self:
        if theirs.clock_rate not in (_SPEEX_RATES if theirs.name == "SPEEX" else (8000,)):
            raise CodecError(f"{theirs.name} has no clock rate of {theirs.clock_rate} Hz.")
        return cls(theirs=theirs)

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.theirs.name.lower()

    @property
    def encoding_name(self) -> str:  # type: ignore[override]
        return self.theirs.name

    @property
    def spec(self) -> str:
        return self.name

    @property
    def sample_rate(self) -> int:
        return self.theirs.clock_rate

    def encoder(self, dtx: bool) -> Encoder:
        raise CodecError(f"{self.name} can be decoded from a capture, but not sent.")

    def decoder(self) -> Decoder:
        match self.theirs.name:
            case "GSM":
                return _GsmDecoder()
            case "ILBC":
                return _IlbcDecoder(self.theirs)
            case "SPEEX":
                return _SpeexDecoder(self.sample_rate)
            case "G723":
                return _G723Decoder()
            case name:
                return G726Decoder(name)
