"""G.729 with its Annexes A and B, on the system's bcg729. Without that, PyAV still decodes it.

Its frames last 10 ms, so two make one of ours. A payload is any number of them, which a silence descriptor (SID) may
follow (RFC 3551 4.5.6).
"""

import ctypes
from collections.abc import Mapping, Sequence
from ctypes import c_char_p, c_uint8, c_void_p
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, Self

import numpy as np

from ..packet import PacketError
from ..sdp import Format
from .av_decoder import AvDecoder
from .base import FRAME_S, Codec, CodecError, CodecOption, Contents, Decoder, Encoder, Frame, Pcm
from .native import Signatures, load_library, owned_by

_SPEECH_BYTES, _SID_BYTES = 10, 2
_HALF_SAMPLES = 80
_LIBRARY = "bcg729"


@cache
def _library() -> ctypes.CDLL:
    signatures: Signatures = {
        "initBcg729EncoderChannel": (c_void_p, [c_uint8]),
        "bcg729Encoder": (None, [c_void_p, c_char_p, c_void_p, c_void_p]),
        "closeBcg729EncoderChannel": (None, [c_void_p]),
        "initBcg729DecoderChannel": (c_void_p, []),
        "bcg729Decoder": (None, [c_void_p, c_char_p, c_uint8, c_uint8, c_uint8, c_uint8, c_void_p]),
        "closeBcg729DecoderChannel": (None, [c_void_p]),
    }
    remedy = "Install the package libbcg729-0 (Debian and Ubuntu), or your system's equivalent."
    library = load_library(_LIBRARY, [f"lib{_LIBRARY}.so.0"], signatures, remedy)
    # Before it had Annex B, and with it this function, the others took fewer arguments.
    if not hasattr(library, "bcg729GetRFC3389Payload"):
        raise CodecError(f"The library {_LIBRARY} is too old: it has no Annex B. {remedy}")
    return library


def _parts(payload: bytes) -> tuple[bytes, bytes]:
    """A payload's speech frames, and its SID if it has one."""
    rest = len(payload) % _SPEECH_BYTES
    if rest not in (0, _SID_BYTES):
        raise PacketError(f"{len(payload)} bytes do not make a G.729 payload")
    return payload[: len(payload) - rest], payload[len(payload) - rest :]


@cache
def _silent_frame() -> bytes:
    """10 ms of silence as speech. It fills the place of a pause within a payload, which the format cannot express."""
    encoder = _Encoder(dtx=False)
    return [encoder.encode_half(np.zeros(_HALF_SAMPLES, np.int16)) for _ in range(10)][-1]


class _Encoder(Encoder):
    def __init__(self, dtx: bool) -> None:
        self._library = _library()
        self._state = owned_by(
            self, self._library.initBcg729EncoderChannel(dtx), self._library.closeBcg729EncoderChannel
        )
        self._output = ctypes.create_string_buffer(_SPEECH_BYTES)
        self._size = c_uint8()
        self._is_talking = False

    def encode(self, pcm: Pcm) -> Frame:
        """Talk begins and pauses are described only at the start of our 20 ms, where a packet can begin."""
        first, second = self.encode_half(pcm[:_HALF_SAMPLES]), self.encode_half(pcm[_HALF_SAMPLES:])
        was_talking, self._is_talking = self._is_talking, len(second) == _SPEECH_BYTES
        if self._is_talking:
            return Frame((first if len(first) == _SPEECH_BYTES else _silent_frame()) + second)
        if was_talking and len(first) == _SPEECH_BYTES:
            return Frame(first + second)
        return Frame(second or first or None, is_speech=False)

    def encode_half(self, pcm: Pcm) -> bytes:
        self._library.bcg729Encoder(self._state, pcm.tobytes(), self._output, ctypes.byref(self._size))
        return self._output.raw[: self._size.value]


class _Decoder(Decoder):
    def __init__(self) -> None:
        self._library = _library()
        self._state = owned_by(self, self._library.initBcg729DecoderChannel(), self._library.closeBcg729DecoderChannel)
        self._output = (ctypes.c_int16 * _HALF_SAMPLES)()

    def decode(self, payload: bytes) -> Pcm:
        speech, sid = _parts(payload)
        frames = [speech[start : start + _SPEECH_BYTES] for start in range(0, len(speech), _SPEECH_BYTES)]
        blocks = [self._decode_half(frame) for frame in frames + ([sid] if sid else [])]
        if sid and not speech:  # a SID alone stands for a whole frame of ours
            blocks.append(self.fill_half())
        return np.concatenate(blocks) if blocks else np.empty(0, np.int16)

    def fill(self) -> Pcm:
        return np.concatenate([self.fill_half(), self.fill_half()])

    def fill_half(self) -> Pcm:
        return self._decode_half(None)

    def _decode_half(self, frame: bytes | None) -> Pcm:
        """With no frame, the library conceals in speech, and goes on with its comfort noise in a pause."""
        if frame:
            self.in_pause = len(frame) == _SID_BYTES
        self._library.bcg729Decoder(self._state, frame, len(frame or b""), not frame, self.in_pause, 0, self._output)
        return np.frombuffer(memoryview(self._output), np.int16).copy()


class _DecoderWithoutAnnexB(_Decoder):
    """FFmpeg's decoder has no comfort noise and no concealment, so it is silent in a pause and for a lost frame."""

    def __init__(self) -> None:
        self._av = AvDecoder("g729")

    def _decode_half(self, frame: bytes | None) -> Pcm:
        if frame:
            self.in_pause = len(frame) == _SID_BYTES
        return self._av.decode([frame]) if frame and not self.in_pause else np.zeros(_HALF_SAMPLES, np.int16)


@dataclass(frozen=True)
class G729(Codec):
    name, encoding_name, payload_type = "g729", "G729", 18
    sample_rate, lag_s, has_dtx, conceals = 8000, 0.005, True, True
    splits_frames = True
    is_slow_to_code = True
    call_wide_fields = ("annex_b",)
    largest_silence_bytes = _SID_BYTES
    options: ClassVar[Mapping[str, CodecOption]] = {
        "annexb": CodecOption("annex_b", "yes|no|1|0", lambda text: text in ("yes", "1"), hint="yes|no")
    }

    bitrate: int = 8000
    annex_b: bool = False
    """Whether we leave pauses out. A peer's SIDs are decoded in any case."""

    def __post_init__(self) -> None:
        if self.bitrate != 8000:
            raise CodecError(f"g729 has no bit rate of {self.bitrate}. It runs at 8000.")

    @property
    def spec(self) -> str:
        return "g729:annexb=yes" if self.annex_b else "g729"

    def encoder(self, dtx: bool) -> Encoder:
        return _Encoder(dtx and self.annex_b)

    def decoder(self) -> Decoder:
        try:
            return _Decoder()
        except CodecError:
            return _DecoderWithoutAnnexB()

    def halves(self, frame: Frame) -> tuple[Frame, Frame]:
        """A SID stays with the speech frame before it."""
        if len(frame.payload or b"") == 2 * _SPEECH_BYTES:
            return super().halves(frame)
        return frame, Frame(None, is_speech=False)

    def join(self, payloads: Sequence[bytes | None]) -> bytes:
        """Only the end of a payload can be a pause, so one that speech follows is filled with silence."""
        speech = last_sid = b""
        for index, payload in enumerate(payloads):
            frames, sid = _parts(payload or b"")
            if frames and last_sid:
                # Talk begins with a full entry, whose size tells whether the entries are frames or halves.
                speech += _silent_frame() * ((index * len(frames) - len(speech)) // _SPEECH_BYTES)
            speech += frames
            last_sid = sid if frames else sid or last_sid
        return speech + last_sid

    def inspect(self, payload: bytes) -> Contents:
        speech, sid = _parts(payload)
        halves = len(speech) // _SPEECH_BYTES + bool(sid)
        # A payload that ends the talk may be short, and so says nothing of the stream's mode.
        return Contents(halves * FRAME_S / 2, None if sid else self.bitrate)

    def sdp_parameters(self, modes: Sequence[Self]) -> str:
        return f"annexb={'yes' if self.annex_b else 'no'}"

    def agreed_with(self, theirs: Format) -> Self:
        """Annex B is used only if neither end says no, and one that says nothing has it (RFC 7261)."""
        return replace(self, annex_b=self.annex_b and (theirs.parameter("annexb") or "").lower() != "no")
