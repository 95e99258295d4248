"""The codecs with no state: G.711 and L16 (RFC 3551 4.5.14 and 4.5.11)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..packet import PacketError
from ..sdp import Format
from .base import Codec, CodecError, Decoder, Encoder, Frame, Pcm

_Tables = tuple[NDArray[np.uint8], Pcm]
_L16_RATES = (8000, 16000, 32000, 48000)


def _signs_and_magnitudes() -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """For every 16-bit pattern: G.711's sign bit, and the magnitude in ones' complement."""
    samples = np.arange(65536, dtype=np.uint16).view(np.int16).astype(np.int64)
    return np.where(samples < 0, 0, 0x80), np.where(samples < 0, ~samples, samples)


@cache
def _mu_law() -> _Tables:
    signs, magnitudes = _signs_and_magnitudes()
    biased = np.minimum((magnitudes >> 2) + 33, 0x1FFF)
    segments = np.frexp(biased)[1] - 6
    codes = signs | ((segments << 4 | (biased >> (segments + 1)) & 0xF) ^ 0x7F)
    bits = np.arange(256) ^ 0x7F
    levels = 4 * (((2 * (bits & 0xF) + 33) << (bits >> 4 & 7)) - 33)
    return codes.astype(np.uint8), np.where(bits & 0x80, levels, -levels).astype(np.int16)


@cache
def _a_law() -> _Tables:
    signs, magnitudes = _signs_and_magnitudes()
    segments = np.maximum(np.frexp(magnitudes >> 4)[1] - 4, 0)
    codes = (signs | segments << 4 | (magnitudes >> (np.maximum(segments, 1) + 3)) & 0xF) ^ 0x55
    bits = np.arange(256) ^ 0x55
    segments = bits >> 4 & 7
    levels = (2 * (bits & 0xF) + np.where(segments, 33, 1)) << (np.maximum(segments, 1) + 2)
    return codes.astype(np.uint8), np.where(bits & 0x80, levels, -levels).astype(np.int16)


class _Companding(Encoder, Decoder):
    def __init__(self, tables: Callable[[], _Tables]) -> None:
        self._codes, self._levels = tables()

    def encode(self, pcm: Pcm) -> Frame:
        return Frame(self._codes[pcm.view(np.uint16)].tobytes())

    def decode(self, payload: bytes) -> Pcm:
        return self._levels[np.frombuffer(payload, np.uint8)]


class _BigEndian(Encoder, Decoder):
    def encode(self, pcm: Pcm) -> Frame:
        return Frame(pcm.astype(">i2").tobytes())

    def decode(self, payload: bytes) -> Pcm:
        if len(payload) % 2:
            raise PacketError("an L16 payload has an even length")
        return np.frombuffer(payload, ">i2").astype(np.int16)


@dataclass(frozen=True)
class SingleRate(Codec):
    """A codec that runs at 64 kbit/s only."""

    bytes_per_tick = 1
    bitrate: int = 64000

    def __post_init__(self) -> None:
        if self.bitrate != 64000:
            raise CodecError(f"{self.name} has no bit rate of {self.bitrate}. It runs at 64000.")

    @property
    def spec(self) -> str:
        return self.name


class Pcmu(SingleRate):
    name, encoding_name, payload_type, sample_rate = "pcmu", "PCMU", 0, 8000

    def encoder(self, dtx: bool) -> Encoder:
        return _Companding(_mu_law)

    def decoder(self) -> Decoder:
        return _Companding(_mu_law)


class Pcma(SingleRate):
    name, encoding_name, payload_type, sample_rate = "pcma", "PCMA", 8, 8000

    def encoder(self, dtx: bool) -> Encoder:
        return _Companding(_a_law)

    def decoder(self) -> Decoder:
        return _Companding(_a_law)


@dataclass(frozen=True)
class L16(Codec):
    """The bit rate sets the sample rate."""

    name, encoding_name, payload_type = "l16", "L16", 99
    bytes_per_tick = 2
    bitrate: int = 256_000

    def __post_init__(self) -> None:
        if self.bitrate / 16 not in _L16_RATES:
            choices = ", ".join(f"{16 * rate} ({rate // 1000} kHz)" for rate in _L16_RATES)
            raise CodecError(f"l16 has no bit rate of {self.bitrate}. Choose from {choices}.")

    @property
    def sample_rate(self) -> int:
        return self.bitrate // 16

    def encoder(self, dtx: bool) -> Encoder:
        return _BigEndian()

    def decoder(self) -> Decoder:
        return _BigEndian()

    @classmethod
    def for_decoding(cls, theirs: Format) -> Self:
        if theirs.channels != 1:
            raise CodecError("L16 with more than one channel cannot be decoded.")
        return cls(16 * theirs.clock_rate)
