"""Turns audio into timed RTP packets."""

import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from .clock import Clock
from .codecs import FRAME_S, Codec, Frame
from .packet import RtpPacket
from .wrap import SEQUENCE_BITS, TIMESTAMP_BITS, wrap


class Frames(Protocol):
    """A signal's frames, which are read in order."""

    def __len__(self) -> int: ...

    def __getitem__(self, index: int, /) -> Frame: ...


@dataclass(frozen=True)
class Sender:
    """One RTP source. Frame 0 leaves at `start_s` on the sender's clock, and one frame follows every 20 ms."""

    codec: Codec
    ssrc: int
    first_sequence: int
    first_timestamp: int
    clock: Clock
    start_s: float = 0.0
    payload_type: int | None = None
    """If it is not the codec's usual one."""
    packet_frames: int = 1

    @classmethod
    def seeded(cls, codec: Codec, seed: str, clock: Clock, start_s: float = 0.0) -> "Sender":
        """A sender with the random starting values that RFC 3550 asks for."""
        draw = random.Random(seed).getrandbits
        return cls(codec, draw(32), draw(SEQUENCE_BITS), draw(TIMESTAMP_BITS), clock, start_s)

    def timestamp_at(self, now_s: float) -> int:
        ticks = round((now_s / self.clock.second_s - self.start_s) * self.codec.clock_rate)
        return wrap(self.first_timestamp + ticks, TIMESTAMP_BITS)

    def time_of(self, frame: int) -> float:
        return (self.start_s + frame * FRAME_S) * self.clock.second_s

    def frame_at(self, now_s: float) -> int:
        """The frame whose time is nearest."""
        return round((now_s / self.clock.second_s - self.start_s) / FRAME_S)

    def packets(self, frames: Frames, first_frame: int = 0) -> Iterator[tuple[float, RtpPacket]]:
        """Each packet with its time on the host's clock. A frame that DTX leaves out uses no sequence number.

        A packet of several frames leaves at the time of its first, so that no frame is later for being packed.
        """
        sequence, talking, index = self.first_sequence, False, first_frame
        payload_type = self.codec.payload_type if self.payload_type is None else self.payload_type
        while index < len(frames):
            frame, count = frames[index], 1
            if (payload := frame.payload) is not None:
                if (count := min(self.packet_frames, len(frames) - index)) > 1:
                    payload = self.codec.join([payload, *(frames[index + later].payload for later in range(1, count))])
                timestamp = wrap(self.first_timestamp + index * self.codec.frame_ticks, TIMESTAMP_BITS)
                marker = frame.is_speech and not talking
                packet = RtpPacket(payload_type, wrap(sequence, SEQUENCE_BITS), timestamp, self.ssrc, payload, marker)
                yield self.time_of(index), packet
                sequence += 1
            talking, index = frame.is_speech, index + count
