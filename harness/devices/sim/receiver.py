"""The sim's receiving side: a jitter buffer and a decoder for each stream."""

import math
from typing import Protocol

import numpy as np

from ....analysis.signal import FloatArray
from ....netem.pacer import Arrivals
from ....rtp import RtpPacket
from ....rtp.codecs import Codec
from ....rtp.concealment import ConcealingDecoder
from ....rtp.jitter_buffer import TIE_S, AdaptiveBuffer, FixedBuffer, JitterBuffer, Played
from ....rtp.pitch import Block
from ....rtp.wrap import TIMESTAMP_BITS, Unwrapper
from .parameters import SimParameters


class Buffer(Protocol):
    def push(self, packet: RtpPacket, now_s: float) -> None: ...

    def pull(self, now_s: float) -> Block: ...


def play_arrivals(buffer: Buffer, sample_rate: int, arrivals: Arrivals, end_s: float) -> FloatArray:
    """What is played from time 0 to `end_s`. The buffer sees a packet only once its time has come, as it would live."""
    audio = np.zeros(round(end_s * sample_rate) + sample_rate, np.float32)
    samples = round((arrivals[0][0] if arrivals else end_s) * sample_rate)
    for index, (time_s, data) in enumerate([*arrivals, (math.inf, b"")]):
        while index and samples / sample_rate + TIE_S < min(time_s, end_s):
            block = buffer.pull(samples / sample_rate)[: len(audio) - samples]
            audio[samples : samples + len(block)] = block
            samples += len(block)
        if data:
            buffer.push(RtpPacket.parse(data), time_s)
    audio /= 32768
    return audio[: max(samples, round(end_s * sample_rate) + 1)]


def play_stream(
    parameters: SimParameters, codec: Codec, arrivals: Arrivals, end_s: float
) -> tuple[FloatArray, list[Played]]:
    """With the buffer's log. Times are on the sim's clock."""
    ticks, known = Unwrapper(TIMESTAMP_BITS), [] if codec.is_live else [RtpPacket.parse(data) for _, data in arrivals]
    stream = {ticks(packet.timestamp) // codec.frame_ticks: packet.payload for packet in known}
    buffer = _buffer(parameters, codec, ConcealingDecoder(codec, parameters.concealment, codec.decoder_for(stream)))
    return play_arrivals(buffer, codec.sample_rate, arrivals, end_s), buffer.log


def _buffer(parameters: SimParameters, codec: Codec, decoder: ConcealingDecoder) -> JitterBuffer:
    if parameters.buffer == "fixed":
        return FixedBuffer(codec, parameters.depth_s, decoder)
    depths_s = parameters.depth_s, parameters.max_depth_ms / 1000
    return AdaptiveBuffer(codec, *depths_s, parameters.memory_s, parameters.time_scaling, decoder)
