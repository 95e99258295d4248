"""What every codec offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

Pcm = NDArray[np.int16]

FRAME_S = 0.02
BLOCK = 1 << 16
"""Samples to work on at once where a copy of a whole call would cost too much memory."""


class CodecError(ValueError):
    """A codec, a mode of it, or its library is not available."""


class Frame(NamedTuple):
    """20 ms as an RTP payload. DTX gives frames that are not speech, and frames with nothing to send."""

    payload: bytes | None
    is_speech: bool = True


class Contents(NamedTuple):
    """What a payload says about itself. None stands for what it does not say."""

    duration_s: float
    bitrate: int | None
    requested_bitrate: int | None = None


class Encoder(ABC):
    @abstractmethod
    def encode(self, pcm: Pcm) -> Frame:
        """Codes 20 ms."""

    def switch(self, codec: "Codec") -> None:
        """Goes on in another mode of the same codec."""
        raise CodecError(f"{codec.name} cannot change its bit rate during a call.")


class Decoder(ABC):
    in_pause = False
    """Whether the last payload announced a DTX pause."""

    @abstractmethod
    def decode(self, payload: bytes) -> Pcm:
        """Decodes one payload, of any duration. Raises `PacketError` if it is malformed."""

    def fill(self) -> Pcm | None:
        """20 ms in place of a payload: comfort noise or concealment. None if the codec has neither."""
        return None


@dataclass(frozen=True)
class Codec(ABC):
    """A codec in one mode, with 20 ms of mono audio per frame."""

    name: ClassVar[str]
    encoding_name: ClassVar[str]
    payload_type: ClassVar[int]
    has_dtx: ClassVar[bool] = False
    conceals: ClassVar[bool] = False
    """Whether the decoder's own concealment is fit for use."""
    lag_s: ClassVar[float] = 0.0
    """How much later than its input the decoded audio is, within its frames."""
    is_live: ClassVar[bool] = True
    """Whether it codes frame by frame. If not, it has only `encode` and `decoder_for`."""
    joins_frames: ClassVar[bool] = True

    bitrate: int

    @property
    @abstractmethod
    def sample_rate(self) -> int: ...

    @abstractmethod
    def encoder(self, dtx: bool) -> Encoder: ...

    @abstractmethod
    def decoder(self) -> Decoder: ...

    @property
    def spec(self) -> str:
        """The codec as `--codec` takes it."""
        return f"{self.name}:{self.bitrate}"

    @property
    def clock_rate(self) -> int:
        return self.sample_rate

    @property
    def frame_samples(self) -> int:
        return round(self.sample_rate * FRAME_S)

    @property
    def frame_ticks(self) -> int:
        return round(self.clock_rate * FRAME_S)

    def check(self) -> None:
        """Raises `CodecError` if a library or a tool is missing."""
        self.encoder(dtx=False), self.decoder()

    def is_mode_of(self, other: "Codec") -> bool:
        """Whether a stream can go from one to the other with no signalling."""
        return (self.name, self.sample_rate) == (other.name, other.sample_rate)

    def requesting(self, bitrate: int | None) -> "Codec":
        """The codec that asks its peer for this bit rate in every payload, if its payloads can."""
        return self

    def encode(self, pcm: Pcm, dtx: bool = True, switches: Mapping[int, "Codec"] | None = None) -> list[Frame]:
        """Codes a whole signal, padded with silence to whole frames. `switches` are other modes, by first frame."""
        padded = np.pad(pcm, (0, -len(pcm) % self.frame_samples))
        encoder, frames = self.encoder(dtx and self.has_dtx), []
        for index, block in enumerate(padded.reshape(-1, self.frame_samples)):
            if switches and index in switches:
                encoder.switch(switches[index])
            frames.append(encoder.encode(block))
        return frames

    def decoder_for(self, payloads: Mapping[int, bytes]) -> Decoder:
        """A decoder for a stream that is known in advance, by first frame. It must be fed these payloads in order."""
        return self.decoder()

    def join(self, payloads: Sequence[bytes | None]) -> bytes:
        """One payload from those of frames in a row."""
        return b"".join(payload or b"" for payload in payloads)

    def inspect(self, payload: bytes) -> Contents:
        """Raises `PacketError` if the payload is malformed."""
        return Contents(8 * len(payload) / self.bitrate, self.bitrate)


def to_pcm(samples: NDArray[np.floating]) -> Pcm:
    """From full scale 1.0 to 16 bits."""
    pcm = np.empty(samples.shape, np.int16)
    for start in range(0, len(samples), BLOCK):
        pcm[start : start + BLOCK] = np.clip(np.rint(samples[start : start + BLOCK] * 32768.0), -32768, 32767)
    return pcm
