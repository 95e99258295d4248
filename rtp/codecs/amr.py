"""AMR and AMR-WB, on the system's opencore and VisualOn libraries."""

import ctypes
from collections.abc import Callable, Mapping, Sequence
from ctypes import c_char_p, c_int, c_void_p
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np

from ..sdp import Format
from .amr_payload import AMR_BITS, AMR_WB_BITS, NO_DATA, NO_MODE_REQUEST, frame_type, pack, unpack
from .base import FRAME_S, Codec, CodecError, CodecOption, Contents, Decoder, Encoder, Frame, Pcm
from .mode_sets import bitrates_in_mode_set, mode_set_parameter, with_offered_mode_set
from .native import Signatures, load_library, owned_by

# The decoders ignore the quality bit, so this frame stands for a lost or damaged one too.
_NO_DATA_FRAME = bytes([NO_DATA << 3 | 4])
_FRAME_ROOM = 64

_ENCODE = (c_int, [c_void_p, c_int, c_char_p, c_void_p, c_int])
_DECODE = (None, [c_void_p, c_char_p, c_void_p, c_int])
_LIBRARIES = {
    "Encoder_Interface": ("opencore-amrnb", "Encode", _ENCODE),
    "Decoder_Interface": ("opencore-amrnb", "Decode", _DECODE),
    "E_IF": ("vo-amrwbenc", "encode", _ENCODE),
    "D_IF": ("opencore-amrwb", "decode", _DECODE),
}


@cache
def _functions(prefix: str) -> list[Callable[..., Any]]:
    """The functions that start, run and end one encoder or decoder."""
    name, verb, signature = _LIBRARIES[prefix]
    signatures: Signatures = {
        f"{prefix}_init": (c_void_p, []),
        f"{prefix}_{verb}": signature,
        f"{prefix}_exit": (None, [c_void_p]),
    }
    remedy = f"Install the package lib{name}0 (Debian and Ubuntu), or your system's equivalent."
    library = load_library(name, [f"lib{name}.so.0"], signatures, remedy)
    return [getattr(library, function) for function in signatures]


class _Encoder(Encoder):
    def __init__(self, codec: "Amr", dtx: bool) -> None:
        self.switch(codec)
        # The narrowband library takes DTX when it starts, the wideband one with each frame.
        wideband = codec.sample_rate > 8000
        start, self._encode, end = _functions("E_IF" if wideband else "Encoder_Interface")
        self._state = owned_by(self, start() if wideband else start(c_int(dtx)), end)
        self._last_argument = dtx and wideband
        self._output = ctypes.create_string_buffer(_FRAME_ROOM)

    def switch(self, codec: Codec) -> None:
        assert isinstance(codec, Amr)
        self._codec, self._mode = codec, codec.bitrates.index(codec.bitrate)

    def encode(self, pcm: Pcm) -> Frame:
        # A private copy: the narrowband encoder filters its input in place.
        samples = ctypes.create_string_buffer(pcm.tobytes())
        size = self._encode(self._state, self._mode, samples, self._output, self._last_argument)
        frame = self._output.raw[:size]
        kind = frame_type(frame)
        payload = None if kind == NO_DATA else self._codec.payload_of([frame])
        return Frame(payload, is_speech=kind < len(self._codec.bitrates))


class _Decoder(Decoder):
    def __init__(self, codec: "Amr") -> None:
        self._codec = codec
        start, self._decode, end = _functions("D_IF" if codec.sample_rate > 8000 else "Decoder_Interface")
        self._state = owned_by(self, start(), end)
        self._output = (ctypes.c_int16 * codec.frame_samples)()

    def decode(self, payload: bytes) -> Pcm:
        blocks = []
        for frame in unpack(payload, self._codec.bits, self._codec.octet_aligned):
            usable = len(frame) > 1 and frame[0] & 4
            if usable:
                self.in_pause = frame_type(frame) == len(self._codec.bitrates)
            blocks.append(self._decode_frame(frame if usable else _NO_DATA_FRAME))
        return np.concatenate(blocks)

    def fill(self) -> Pcm:
        return self._decode_frame(_NO_DATA_FRAME)

    def _decode_frame(self, frame: bytes) -> Pcm:
        self._decode(self._state, frame.ljust(_FRAME_ROOM, b"\0"), self._output, 0)
        return np.frombuffer(memoryview(self._output), np.int16).copy()


def _read_modes(text: str) -> tuple[int, ...]:
    return tuple(sorted({int(mode) for mode in text.split("+")}))


def _is_octet_aligned(theirs: Format) -> bool:
    """A format that does not say has the bandwidth-efficient packing."""
    return theirs.parameter("octet-align") == "1"


@dataclass(frozen=True)
class Amr(Codec):
    name, encoding_name, payload_type = "amr", "AMR", 96
    sample_rate, lag_s, has_dtx, conceals = 8000, 0.005, True, True
    is_slow_to_code = True
    packing_flags = ("octet_aligned",)
    has_payload_header = True
    options: ClassVar[Mapping[str, CodecOption]] = {
        "octet-align": CodecOption.flag("octet_aligned"),
        "mode-set": CodecOption("mode_set", r"[0-9](\+[0-9])*", _read_modes, hint="0+1+..."),
    }
    bitrates: ClassVar[tuple[int, ...]] = (4750, 5150, 5900, 6700, 7400, 7950, 10200, 12200)
    bits: ClassVar[Mapping[int, int]] = AMR_BITS

    bitrate: int = 12200
    octet_aligned: bool = False
    mode_set: tuple[int, ...] = ()
    """The modes that SDP is to allow. If empty, those that the call will use."""
    request: int | None = None

    def __post_init__(self) -> None:
        if self.bitrate not in self.bitrates:
            choices = ", ".join(map(str, self.bitrates))
            raise CodecError(f"{self.name} has no bit rate of {self.bitrate}. Choose from {choices}.")
        if self.mode_set and not {self.bitrates.index(self.bitrate)} <= set(self.mode_set) <= set(self.modes):
            raise CodecError(
                f"mode-set takes modes from 0 to {self.modes[-1]}, and must hold {self.bitrates.index(self.bitrate)}, "
                f"the mode of {self.name}:{self.bitrate}."
            )

    @property
    def modes(self) -> range:
        return range(len(self.bitrates))

    @property
    def spec(self) -> str:
        mode_set = f",mode-set={'+'.join(map(str, self.mode_set))}" if self.mode_set else ""
        return super().spec + (",octet-align=1" if self.octet_aligned else "") + mode_set

    def with_octet_alignment(self) -> Self:
        return replace(self, octet_aligned=True)

    def requesting(self, bitrate: int | None) -> "Amr":
        return replace(self, request=bitrate)

    def payload_of(self, frames: Sequence[bytes]) -> bytes:
        request = self.bitrates.index(self.request) if self.request else NO_MODE_REQUEST
        return pack(frames, self.bits, self.octet_aligned, request)

    def join(self, payloads: Sequence[bytes | None]) -> bytes:
        frames = [
            unpack(payload, self.bits, self.octet_aligned)[0] if payload else _NO_DATA_FRAME for payload in payloads
        ]
        # The request is kept as it was coded: it changes where the bit rate does.
        return pack(frames, self.bits, self.octet_aligned, next(filter(None, payloads))[0] >> 4)

    def inspect(self, payload: bytes) -> Contents:
        frames, rates = unpack(payload, self.bits, self.octet_aligned), dict(enumerate(self.bitrates))
        spoken = [rates[frame_type(frame)] for frame in frames if frame_type(frame) in rates]
        return Contents(len(frames) * FRAME_S, spoken[-1] if spoken else None, rates.get(payload[0] >> 4))

    def encoder(self, dtx: bool) -> Encoder:
        return _Encoder(self, dtx)

    def decoder(self) -> Decoder:
        return _Decoder(self)

    def sdp_parameters(self, modes: Sequence[Self]) -> str:
        numbers = sorted({*self.mode_set, *(self.bitrates.index(mode.bitrate) for mode in modes)})
        return ";".join(filter(None, [self.packing_parameters, mode_set_parameter(numbers)]))

    def offered_packings(self) -> dict[int, Self]:
        if self.octet_aligned:
            return {self.payload_type: self}
        return {self.payload_type: self, self.payload_type + 16: self.with_octet_alignment()}

    def objection_to(self, theirs: Format, modes: Sequence[Self]) -> str | None:
        if "1" in (theirs.parameter("crc"), theirs.parameter("robust-sorting")) or theirs.parameter("interleaving"):
            return f"its {theirs.name} has CRC, robust sorting or interleaving"
        return super().objection_to(theirs, modes)

    def prefers(self, theirs: Format) -> bool:
        return _is_octet_aligned(theirs) == self.octet_aligned

    def agreed_with(self, theirs: Format) -> Self:
        return replace(self, octet_aligned=_is_octet_aligned(theirs))

    def allowed_bitrates(self, theirs: Format) -> frozenset[int]:
        return bitrates_in_mode_set(theirs, self.bitrates)

    def answer_to(self, theirs: Format, modes: Sequence[Self]) -> tuple[str, frozenset[int]]:
        """The answer's mode set binds both directions (RFC 4867 8.3.1)."""
        parameters = with_offered_mode_set(self.sdp_parameters(modes), theirs)
        return parameters, self.allowed_bitrates(replace(theirs, parameters=parameters))

    @classmethod
    def for_answering(cls, theirs: Format) -> Self:
        """The highest mode of the offer's mode set, or the default mode if it has none."""
        allowed = bitrates_in_mode_set(theirs, cls.bitrates)
        return cls(max(allowed)) if allowed and theirs.parameter("mode-set") else cls()

    @classmethod
    def for_decoding(cls, theirs: Format) -> Self:
        return cls(octet_aligned=_is_octet_aligned(theirs))

    @property
    def packing_parameters(self) -> str:
        return "octet-align=1" if self.octet_aligned else ""

    @classmethod
    def check_packing(cls, theirs: Format, head: bytes, size: int) -> None:
        """Only the table of contents and the size decide whether a payload unpacks."""
        unpack(head.ljust(size, b"\0"), cls.bits, _is_octet_aligned(theirs))


@dataclass(frozen=True)
class AmrWb(Amr):
    name, encoding_name, payload_type = "amr-wb", "AMR-WB", 97
    sample_rate, lag_s = 16000, 95 / 16000
    conceals = False  # this decoder all but mutes a lost frame
    bitrates = (6600, 8850, 12650, 14250, 15850, 18250, 19850, 23050, 23850)
    bits = AMR_WB_BITS

    bitrate: int = 12650
