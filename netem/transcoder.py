"""One direction of a transcoding gateway."""

import math

import numpy as np
import soxr

from ..rtp import RtpPacket
from ..rtp.client import Terms
from ..rtp.clock import Clock
from ..rtp.codecs import FRAME_S, Codec, to_pcm
from ..rtp.concealment import ConcealingDecoder
from ..rtp.jitter_buffer import AdaptiveBuffer
from ..rtp.sender import Sender
from ..rtp.wrap import SEQUENCE_BITS, TIMESTAMP_BITS, wrap

_DEPTH_S, _MOST_DEPTH_S, _MEMORY_S = 0.02, 0.5, 8.0


class Transcoder:
    """Plays one codec out through an adaptive buffer, and sends it in another, with no DTX.

    On a steady network it adds 40 ms and the second codec's lag: 20 in the buffer, and 20 for the resampler.
    """

    def __init__(self, source: Codec, terms: Terms, seed: str) -> None:
        self._buffer = AdaptiveBuffer(source, _DEPTH_S, _MOST_DEPTH_S, _MEMORY_S, False, ConcealingDecoder(source))
        self._source, self._terms, self._encoder = source, terms, terms.codec.encoder(dtx=False)
        self._sender = Sender.seeded(terms.codec, seed, Clock(0))
        self._start_s, self._frame, self._pulled = math.inf, 0, 0
        self._audio = np.zeros(source.frame_samples, np.float32)  # from the frame before the next to be sent

    def push(self, packet: RtpPacket, now_s: float) -> None:
        self._start_s = min(self._start_s, now_s)
        self._buffer.push(packet, now_s)

    def next_deadline_s(self) -> float:
        return self._start_s + (self._frame + 1) * FRAME_S

    def pop_due(self, now_s: float) -> list[RtpPacket]:
        packets = []
        while self.next_deadline_s() <= now_s:
            packets.append(self._next_packet())
        return packets

    def _next_packet(self) -> RtpPacket:
        source, codec, sender = self._source, self._terms.codec, self._sender
        while len(self._audio) < 3 * source.frame_samples:
            block = self._buffer.pull(self._start_s + self._pulled / source.sample_rate)
            self._audio, self._pulled = np.concatenate([self._audio, block]), self._pulled + len(block)
        three = soxr.resample(self._audio[: 3 * source.frame_samples] / 32768, source.sample_rate, codec.sample_rate)
        payload = self._encoder.encode(to_pcm(three[codec.frame_samples :][: codec.frame_samples])).payload
        sequence = wrap(sender.first_sequence + self._frame, SEQUENCE_BITS)
        timestamp = wrap(sender.first_timestamp + self._frame * codec.frame_ticks, TIMESTAMP_BITS)
        self._audio, self._frame = self._audio[source.frame_samples :], self._frame + 1
        return RtpPacket(self._terms.send_type, sequence, timestamp, sender.ssrc, payload or b"", self._frame == 1)
