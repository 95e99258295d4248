"""G.722 through PyAV. Its RTP clock runs at 8 kHz, though the audio is 16 kHz (RFC 3551 4.5.2)."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from .base import Codec, Decoder, Encoder, Frame, Pcm
from .pcm import SingleRate

_FRAME_SAMPLES, _FRAMES_AT_ONCE = 320, 100


def _context(mode: Literal["r", "w"]) -> Any:
    import av

    context: Any = av.CodecContext.create("g722", mode)
    context.sample_rate, context.layout, context.format = 16000, "mono", "s16"
    return context


class _Encoder(Encoder):
    def __init__(self, samples: int = _FRAME_SAMPLES) -> None:
        import av

        self._context = _context("w")
        self._context.options = {"frame_size": str(samples)}
        self._frame = av.AudioFrame("s16", "mono", samples)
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

    def encode(self, pcm: Pcm, dtx: bool = True, switches: Mapping[int, Codec] | None = None) -> list[Frame]:
        """G.722 knows no frames, so it is coded in long pieces, which is three times as fast."""
        size, frames, step = _FRAME_SAMPLES * _FRAMES_AT_ONCE, list[Frame](), _FRAME_SAMPLES // 2
        encoder = _Encoder(size)
        for start in range(0, len(pcm), size):
            piece = pcm[start : start + size]
            coded = encoder.encode(np.pad(piece, (0, size - len(piece)))).payload or b""
            frames += [Frame(coded[at : at + step]) for at in range(0, (len(piece) + 1) // 2, step)]
        return frames

    def decoder(self) -> Decoder:
        return _Decoder()
