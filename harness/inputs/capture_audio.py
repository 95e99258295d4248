"""The audio of a captured stream, as one signal."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...analysis.signal import FloatArray, excerpt, resample
from ...rtp.capture.audio import decode_stream
from ...rtp.capture.reader import Capture
from ...rtp.capture.streams import Stream
from .captures import open_capture


@dataclass(frozen=True)
class StreamAudio:
    """What was sent and arrived, however late, on the stream's own time line. Full scale is 1.0."""

    samples: FloatArray
    sample_rate: int
    warnings: list[str]
    garbled_share: float
    """That of the payloads which are malformed or decode to noise, and so are left silent."""


def stream_audio(stream: Stream, capture: Capture) -> StreamAudio:
    """The capture must be opened with the stream's SSRC in `keep`. Raises `CaptureError` if there is no audio."""
    tracks, faults, garbled_share = decode_stream(stream, capture)
    rate = max(own_rate for _, own_rate in tracks)
    signals = [resample(pcm / np.float32(32768), own_rate, rate) for pcm, own_rate in tracks]
    length = max(map(len, signals))
    samples = np.sum([excerpt(signal, 0, length) for signal in signals], axis=0)
    return StreamAudio(samples, rate, faults, garbled_share)


def read_stream_audio(path: Path, chosen: Stream, codecs: Sequence[str] = (), keys: Sequence[str] = ()) -> StreamAudio:
    """Reads the capture again, this time with the chosen stream's payloads, and decodes them."""
    capture, streams = open_capture(path, codecs, [chosen.ssrc], keys)
    name = (chosen.source, chosen.destination, chosen.ssrc)
    return stream_audio(next(each for each in streams if (each.source, each.destination, each.ssrc) == name), capture)
