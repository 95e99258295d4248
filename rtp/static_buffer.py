"""The reference client's static de-jitter buffer (TS 26.132 5.1)."""

from dataclasses import dataclass

import numpy as np

from .clock import Clock
from .codecs import FRAME_S, Codec, Pcm
from .packet import PacketError, RtpPacket
from .wrap import SEQUENCE_BITS, TIMESTAMP_BITS, Unwrapper

DEPTH_S = 0.06


@dataclass(frozen=True)
class StaticPlayout:
    """What the buffer played, from the start of the call, and what it has to report."""

    pcm: Pcm
    delay_s: float | None
    """The median time that packets waited: the test equipment's share of a measured delay."""
    underruns: int
    overruns: int
    lost: int
    undecodable: int


class StaticBuffer:
    """Plays each packet at a fixed distance from its timestamp, with no concealment and no time scaling.

    It starts `depth_s` full and holds twice that. A packet that comes too late or too early for this is an
    underrun or overrun: it is counted and kept, and the buffer starts again from it.
    """

    def __init__(self, codec: Codec, clock: Clock, depth_s: float = DEPTH_S, payload_type: int | None = None) -> None:
        self._codec, self._clock, self._depth_s = codec, clock, depth_s
        self._payload_type = codec.payload_type if payload_type is None else payload_type
        self._stream: dict[int, bytes] = {}
        self._ticks, self._sequence = Unwrapper(TIMESTAMP_BITS), Unwrapper(SEQUENCE_BITS)
        self._origin_s: float | None = None
        self._held: dict[int, tuple[int, bytes]] = {}
        self._waits_s: list[float] = []
        self._underruns = self._overruns = 0

    def push(self, packet: RtpPacket, now_s: float) -> None:
        sequence = self._sequence(packet.sequence)
        if sequence in self._held:
            return
        if packet.payload_type != self._payload_type:  # events and comfort noise use a sequence number
            self._held[sequence] = (0, b"")
            return
        now_s /= self._clock.second_s
        media_s = self._ticks(packet.timestamp) / self._codec.clock_rate
        if self._origin_s is not None:
            wait_s = self._origin_s + media_s - now_s
            self._underruns += wait_s < 0
            self._overruns += wait_s > 2 * self._depth_s
        if self._origin_s is None or not 0 <= wait_s <= 2 * self._depth_s:
            self._origin_s = now_s + self._depth_s - media_s
        rate = self._codec.sample_rate
        start = round(self._origin_s * rate) + round(media_s * rate)
        self._held[sequence] = (start, packet.payload)
        self._stream[round(media_s / FRAME_S)] = packet.payload
        self._waits_s.append(start / rate - now_s)

    def play(self, duration_s: float) -> StaticPlayout:
        """Decodes what was received. A DTX pause gets the codec's comfort noise; a lost packet leaves silence."""
        pcm = np.zeros(round(duration_s * self._codec.sample_rate), np.int16)
        decoder, step = self._codec.decoder_for(self._stream), self._codec.frame_samples
        end = undecodable = 0

        def put(block: Pcm, start: int) -> int:
            pcm[start : start + len(block)] = block[: max(len(pcm) - start, 0)]
            return start + len(block)

        for sequence, (start, payload) in sorted(self._held.items()):
            if not payload:
                continue
            if sequence - 1 in self._held:
                while end + step <= start and (noise := decoder.fill()) is not None:
                    end = put(noise, end)
            try:
                end = put(decoder.decode(payload), start)
            except PacketError:
                undecodable += 1
                end = start + step
        lost = max(self._held) - min(self._held) + 1 - len(self._held) if self._held else 0
        delay_s = float(np.median(self._waits_s)) if self._waits_s else None
        return StaticPlayout(pcm, delay_s, self._underruns, self._overruns, lost, undecodable)
