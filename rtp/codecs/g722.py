"""G.722 through PyAV. Its RTP clock runs at 8 kHz, though the audio is 16 kHz (RFC 3551 4.5.2)."""

from typing import Any, Literal

import numpy as np

from .base import Decoder, Encoder, Frame, Pcm
from .pcm import SingleRate


def _context(mode: Literal["r", "w"]) -> Any:
    import av

    context: Any = av.CodecContext.create("g722", mode)
    context.sample_rate, context.layout, context.format = 16000, "mono", "s16"
    return context


class _Encoder(Encoder):
    def __init__(self) -> None:
        import av

        self._context = _context("w")
        self._frame = av.AudioFrame("s16", "mono", 320)
        self._frame.sample_rate = 16000

    def encode(self, pcm: Pcm) -> Frame:
        self._frame.planes[0].update(pcm.tobytes())
        self._frame.pts = None
        return Frame(b"".join(bytes(packet) for packet in self._context.encode(self._frame)))


class _Decoder(Decoder):
    def __init__(self) -> None:
        import av

        self._context, self._packet = _context("r"), av.Packet

    def decode(self, payload: bytes) -> Pcm:
        if not payload:  # an empty packet would end the decoder
            return np.empty(0, np.int16)
        (frame,) = self._context.decode(self._packet(payload))
        return np.frombuffer(frame.planes[0], np.int16, frame.samples).copy()


class G722(SingleRate):
    name, encoding_name, payload_type = "g722", "G722", 9
    sample_rate, clock_rate, lag_s = 16000, 8000, 22 / 16000

    def encoder(self, dtx: bool) -> Encoder:
        return _Encoder()

    def decoder(self) -> Decoder:
        return _Decoder()
