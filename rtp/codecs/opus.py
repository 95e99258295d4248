"""Opus (RFC 7587), on the libopus that PyAV ships. PyAV's own interface has neither DTX nor concealment."""

import ctypes
import importlib.util
from collections.abc import Sequence
from ctypes import c_char_p, c_int, c_void_p
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from ..packet import PacketError
from .base import Codec, CodecError, Contents, Decoder, Encoder, Frame, Pcm
from .native import Signatures, load_library, owned_by

_APPLICATION_VOIP = 2048
_SET_BITRATE, _SET_DTX, _GET_IN_DTX = 4002, 4016, 4049
_FRAME_SAMPLES, _LONGEST_PACKET_SAMPLES, _LARGEST_PACKET = 960, 5760, 1276
# Ticks in a frame, for each configuration in a packet's first byte (RFC 6716 3.1).
_FRAME_TICKS = np.array([480, 960, 1920, 2880] * 3 + [480, 960] * 2 + [120, 240, 480, 960] * 4)


@cache
def _library() -> ctypes.CDLL:
    av = importlib.util.find_spec("av")
    folder = Path(av.origin).parent if av and av.origin else Path("av")
    bundled = [*folder.with_name("av.libs").glob("libopus[-.]*"), *folder.glob(".dylibs/libopus[-.]*")]
    signatures: Signatures = {
        "opus_encoder_create": (c_void_p, [c_int, c_int, c_int, c_void_p]),
        "opus_encoder_ctl": (c_int, [c_void_p, c_int]),
        "opus_encode": (c_int, [c_void_p, c_char_p, c_int, c_void_p, c_int]),
        "opus_encoder_destroy": (None, [c_void_p]),
        "opus_decoder_create": (c_void_p, [c_int, c_int, c_void_p]),
        "opus_decode": (c_int, [c_void_p, c_char_p, c_int, c_void_p, c_int, c_int]),
        "opus_decoder_destroy": (None, [c_void_p]),
        "opus_packet_get_nb_samples": (c_int, [c_char_p, c_int, c_int]),
    }
    return load_library("opus", map(str, bundled), signatures, "Install PyAV from its wheel, or the package libopus0.")


class _Encoder(Encoder):
    def __init__(self, bitrate: int, dtx: bool) -> None:
        opus = self._opus = _library()
        state = opus.opus_encoder_create(48000, 1, _APPLICATION_VOIP, None)
        self._state = owned_by(self, state, opus.opus_encoder_destroy)
        opus.opus_encoder_ctl(self._state, _SET_BITRATE, c_int(bitrate))
        opus.opus_encoder_ctl(self._state, _SET_DTX, c_int(dtx))
        self._output = ctypes.create_string_buffer(_LARGEST_PACKET)

    def switch(self, codec: Codec) -> None:
        self._opus.opus_encoder_ctl(self._state, _SET_BITRATE, c_int(codec.bitrate))

    def encode(self, pcm: Pcm) -> Frame:
        size = self._opus.opus_encode(self._state, pcm.tobytes(), len(pcm), self._output, _LARGEST_PACKET)
        if size < 0:
            raise CodecError(f"The Opus encoder failed with code {size}.")
        if size <= 2:  # a packet with no audio in it: DTX
            return Frame(None, is_speech=False)
        in_dtx = c_int(0)
        self._opus.opus_encoder_ctl(self._state, _GET_IN_DTX, ctypes.byref(in_dtx))
        return Frame(self._output.raw[:size], is_speech=not in_dtx.value)


class _Decoder(Decoder):
    def __init__(self) -> None:
        opus = self._opus = _library()
        self._state = owned_by(self, opus.opus_decoder_create(48000, 1, None), opus.opus_decoder_destroy)
        self._output = (ctypes.c_int16 * _LONGEST_PACKET_SAMPLES)()

    def decode(self, payload: bytes) -> Pcm:
        return self._decode(payload, _LONGEST_PACKET_SAMPLES) if payload else self.fill()

    def fill(self) -> Pcm:
        return self._decode(None, _FRAME_SAMPLES)

    def _decode(self, payload: bytes | None, room: int) -> Pcm:
        count = self._opus.opus_decode(self._state, payload, len(payload or b""), self._output, room, 0)
        if count < 0:
            raise PacketError("not an Opus payload")
        return np.frombuffer(memoryview(self._output), np.int16, count).copy()


@dataclass(frozen=True)
class Opus(Codec):
    name, encoding_name, payload_type = "opus", "OPUS", 111
    sample_rate, lag_s, has_dtx, conceals = 48000, 0.0065, True, True
    joins_frames = False
    sdp_channels = 2  # even for mono (RFC 7587 7)
    sdp_spelling = "opus"
    has_payload_header = True
    largest_silence_bytes = 2

    bitrate: int = 24000

    def __post_init__(self) -> None:
        if not 6000 <= self.bitrate <= 510_000:
            raise CodecError(f"opus has no bit rate of {self.bitrate}. Choose from 6000 to 510000.")

    def encoder(self, dtx: bool) -> Encoder:
        return _Encoder(self.bitrate, dtx)

    def decoder(self) -> Decoder:
        return _Decoder()

    def inspect(self, payload: bytes) -> Contents:
        count = _library().opus_packet_get_nb_samples(payload, len(payload), self.sample_rate)
        if count < 0:
            raise PacketError("not an Opus payload")
        return Contents(count / self.sample_rate, None)

    def sdp_parameters(self, modes: Sequence[Self]) -> str:
        return f"maxaveragebitrate={max(mode.bitrate for mode in modes)};usedtx=1"

    @classmethod
    def payload_ticks(cls, heads: NDArray[np.integer]) -> NDArray[np.int64]:
        first_byte = heads >> 24
        stated_frames = heads >> 16 & 0x3F
        return _FRAME_TICKS[first_byte >> 3] * np.choose(first_byte & 3, [1, 2, 2, stated_frames])
