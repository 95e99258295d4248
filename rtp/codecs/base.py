"""What every codec offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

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
    is_slow_to_code: ClassVar[bool] = False
    """Whether coded speech is worth keeping from one call to the next."""
    needs_users_tools: ClassVar[bool] = False
    """Whether it runs on programs that the user has to build. A test is then skipped without them, not refused."""
    packing_flags: ClassVar[tuple[str, ...]] = ()
    """The fields that select another layout of the payload. Both ends of a call must have them alike."""
    call_wide_fields: ClassVar[tuple[str, ...]] = ()
    """The other fields that signalling settles for all the modes of a call."""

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

    @property
    def is_from_file(self) -> bool:
        """Whether it sends the frames of a coded file, whatever signal it is given."""
        return False

    def check(self) -> None:
        """Raises `CodecError` if a library or a tool is missing."""
        self.encoder(dtx=False), self.decoder()

    def is_mode_of(self, other: "Codec") -> bool:
        """Whether a stream can go from one to the other with no signalling."""
        return (self.name, self.sample_rate) == (other.name, other.sample_rate)

    def is_packed_like(self, other: "Codec") -> bool:
        """Whether one end's payloads can be handed to the other as they are."""
        return self.is_mode_of(other) and all(
            getattr(self, flag) == getattr(other, flag) for flag in self.packing_flags
        )

    def packed_for(self, peer: Self) -> Self:
        """The codec in the layout that it can share with `peer`, which is another mode of it."""
        return replace(self, **{flag: getattr(self, flag) or getattr(peer, flag) for flag in self.packing_flags})

    def on_terms_of(self, agreed: Self) -> Self:
        """This mode, with all that signalling has settled for `agreed`, which is another mode of it."""
        return replace(self, **{name: getattr(agreed, name) for name in (*self.packing_flags, *self.call_wide_fields)})

    def with_octet_alignment(self) -> Self:
        """The codec for a peer that cannot read payloads whose fields cross the bounds of bytes."""
        return self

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
