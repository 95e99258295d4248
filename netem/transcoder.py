"""One direction of a transcoding gateway."""

import math
import sys

import numpy as np
import soxr

from ..rtp import RtpPacket
from ..rtp.client import Terms
from ..rtp.clock import Clock
from ..rtp.codecs import FRAME_S, Codec, Frame, Pcm, to_pcm
from ..rtp.concealment import ConcealingDecoder
from ..rtp.jitter_buffer import AdaptiveBuffer
from ..rtp.sender import Sender

_DEPTH_S, _MOST_DEPTH_S, _MEMORY_S = 0.02, 0.5, 8.0
_LEAST_LOOK_AHEAD_FRAMES = 0.15  # for the resampler, and within the margin that the buffer keeps


class _Recoded:
    """What a buffer plays from `start_s` on, as the endless frames of another codec. Each is coded as it is read."""

    def __init__(self, source: Codec, codec: Codec) -> None:
        self.buffer = AdaptiveBuffer(source, _DEPTH_S, _MOST_DEPTH_S, _MEMORY_S, False, ConcealingDecoder(source))
        self.start_s = math.inf
        self._source, self._codec, self._encoder = source, codec, codec.encoder(dtx=False)
        self._pulled = 0
        self._audio = np.zeros(source.frame_samples, np.float32)  # from the frame before the next to be resampled
        self._uncoded = np.zeros(0, np.int16)

    def __len__(self) -> int:
        return sys.maxsize // 2

    def __getitem__(self, index: int, /) -> Frame:
        while len(self._uncoded) < self._codec.coded_samples:
            self._uncoded = np.concatenate([self._uncoded, self._resampled()])
        pcm, self._uncoded = np.split(self._uncoded, [self._codec.coded_samples])
        return Frame(self._encoder.encode(pcm).payload or b"")

    def _resampled(self) -> Pcm:
        """The next 20 ms."""
        source, codec = self._source, self._codec
        # The buffer does not know that it is asked early, and would take the packets of that time as lost.
        while len(self._audio) < (2 + _LEAST_LOOK_AHEAD_FRAMES) * source.frame_samples:
            block = self.buffer.pull(self.start_s + self._pulled / source.sample_rate)
            self._audio, self._pulled = np.concatenate([self._audio, block]), self._pulled + len(block)
        three = soxr.resample(self._audio[: 3 * source.frame_samples] / 32768, source.sample_rate, codec.sample_rate)
        self._audio = self._audio[source.frame_samples :]
        return to_pcm(three[codec.frame_samples :][: codec.frame_samples])


class Transcoder:
    """Plays one codec out through an adaptive buffer, and sends it in another, with no DTX.

    On a steady network it adds 40 ms and the second codec's lag: 20 in the buffer, and 20 for the resampler. A packet
    of more than 20 ms waits for its other frames too.
    """

    def __init__(self, source: Codec, terms: Terms, seed: str) -> None:
        self._frames = _Recoded(source, terms.codec)
        sender = terms.sender(Sender.seeded(terms.codec, seed, Clock(0)))
        self._packets = sender.packets(self._frames)
        self._packet_frames = sender.packet_frames
        self._sent = 0

    def push(self, packet: RtpPacket, now_s: float) -> None:
        self._frames.start_s = min(self._frames.start_s, now_s)
        self._frames.buffer.push(packet, now_s)

    def next_deadline_s(self) -> float:
        # Every packet waits as long as one that ends in the middle of a frame, so that they leave evenly.
        return self._frames.start_s + (self._sent * self._packet_frames + math.ceil(self._packet_frames)) * FRAME_S

    def pop_due(self, now_s: float) -> list[RtpPacket]:
        packets = []
        while self.next_deadline_s() <= now_s:
            packets.append(next(self._packets)[1])
            self._sent += 1
        return packets
