"""Turns audio into timed RTP packets."""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from .clock import Clock
from .codecs import FRAME_S, Codec, Frame
from .packet import RtpPacket
from .wrap import SEQUENCE_BITS, TIMESTAMP_BITS, wrap


@dataclass(frozen=True)
class Sender:
    """One RTP source. Frame 0 leaves at `start_s` on the sender's clock, and one frame follows every 20 ms."""

    codec: Codec
    ssrc: int
    first_sequence: int
    first_timestamp: int
    clock: Clock
    start_s: float = 0.0

    @classmethod
    def seeded(cls, codec: Codec, seed: str, clock: Clock, start_s: float = 0.0) -> "Sender":
        """A sender with the random starting values that RFC 3550 asks for."""
        draw = random.Random(seed).getrandbits
        return cls(codec, draw(32), draw(SEQUENCE_BITS), draw(TIMESTAMP_BITS), clock, start_s)

    def timestamp_at(self, now_s: float) -> int:
        ticks = round((now_s / self.clock.second_s - self.start_s) * self.codec.clock_rate)
        return wrap(self.first_timestamp + ticks, TIMESTAMP_BITS)

    def packets(self, frames: Sequence[Frame]) -> Iterator[tuple[float, RtpPacket]]:
        """Each packet with its time on the host's clock. A frame that DTX leaves out uses no sequence number."""
        sequence, talking = self.first_sequence, False
        for index, frame in enumerate(frames):
            if frame.payload is not None:
                yield (
                    (self.start_s + index * FRAME_S) * self.clock.second_s,
                    RtpPacket(
                        self.codec.payload_type,
                        wrap(sequence, SEQUENCE_BITS),
                        wrap(self.first_timestamp + index * self.codec.frame_ticks, TIMESTAMP_BITS),
                        self.ssrc,
                        frame.payload,
                        marker=frame.is_speech and not talking,
                    ),
                )
                sequence += 1
            talking = frame.is_speech
