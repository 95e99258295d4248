"""What every codec offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import NDArray

Pcm = NDArray[np.int16]

FRAME_S = 0.02


class CodecError(ValueError):
    """A codec, a mode of it, or its library is not available."""


class Frame(NamedTuple):
    """20 ms as an RTP payload. DTX gives frames that are not speech, and frames with nothing to send."""

    payload: bytes | None
    is_speech: bool = True


class Encoder(ABC):
    @abstractmethod
    def encode(self, pcm: Pcm) -> Frame:
        """Codes 20 ms."""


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
    """A codec in one mode, with 20 ms of mono audio per packet."""

    name: ClassVar[str]
    encoding_name: ClassVar[str]
    payload_type: ClassVar[int]
    has_dtx: ClassVar[bool] = False
    conceals: ClassVar[bool] = False
    """Whether the decoder's own concealment is fit for use."""
    lag_s: ClassVar[float] = 0.0
    """How much later than its input the decoded audio is, within its frames."""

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

    def encode(self, pcm: Pcm, dtx: bool = True) -> list[Frame]:
        """Codes a whole signal, padded with silence to whole frames."""
        padded = np.pad(pcm, (0, -len(pcm) % self.frame_samples))
        encoder = self.encoder(dtx and self.has_dtx)
        return [encoder.encode(block) for block in padded.reshape(-1, self.frame_samples)]


def to_pcm(samples: NDArray[np.floating]) -> Pcm:
    """From full scale 1.0 to 16 bits."""
    return np.clip(np.rint(samples * 32768.0), -32768, 32767).astype(np.int16)
