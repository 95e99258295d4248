"""Builds captured streams of real coded speech, and gives what is heard in them."""

from functools import cache
from pathlib import Path

import numpy as np
import rig
from captures import every_20_ms, rtp, write
from scipy.signal import correlate

from voipbench.harness.inputs.capture_audio import stream_audio
from voipbench.harness.inputs.captures import open_capture
from voipbench.rtp.capture.statistics import measure_streams
from voipbench.rtp.codecs import to_pcm


def talk(rate=8000):
    """Two seconds of a sentence."""
    return to_pcm(rig.speech(rate, 1)[rate * 9 // 10 : rate * 29 // 10])


@cache
def coded(spec):
    codec = rig.codec(spec)
    return [frame.payload for frame in codec.encode(talk(codec.sample_rate), dtx=False)]


def packets_of(payloads, kind=0, ticks=160, first=0):
    return [rtp(first + number, ticks * number, payload, kind) for number, payload in enumerate(payloads)]


class Opened:
    """A capture of one stream. `described` are frames that come before it, and `packets` may have times."""

    def __init__(self, packets, *described, codecs=(), keys=()):
        timed = packets if isinstance(packets[0], tuple) else every_20_ms(packets)
        write([*((-1, frame) for frame in described), *timed])
        self.capture, (self.stream,) = open_capture(Path("call.pcap"), codecs, [0xABCD], keys)
        (self.figures,) = measure_streams([self.stream], self.capture.first_ns)
        self.notes = " ".join(self.figures.notes)

    def audio(self):
        return stream_audio(self.stream, self.capture)

    def pcm(self):
        return to_pcm(self.audio().samples)


def likeness(one, other):
    """The correlation at the best delay."""
    one, other = one.astype(float), other.astype(float)
    return correlate(one, other).max() / np.linalg.norm(one) / np.linalg.norm(other)
