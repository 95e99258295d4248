"""One of FFmpeg's decoders of speech, through PyAV."""

from collections.abc import Iterable
from typing import Any, cast

import numpy as np

from ..packet import PacketError
from .base import CodecError, Pcm, to_pcm


class AvDecoder:
    """`options` are FFmpeg's. Raises `CodecError` if this build of it lacks the decoder."""

    def __init__(self, name: str, sample_rate: int = 8000, **options: int) -> None:
        import av

        self._av, self._name = av, name
        try:
            self._context = cast(Any, av.CodecContext.create(name, "r"))
            self._context.sample_rate, self._context.layout = sample_rate, "mono"
            self._context.options = {key: str(value) for key, value in options.items()}
            self._context.open()
        except (ValueError, av.FFmpegError) as error:
            raise CodecError(f"This PyAV cannot decode {name}. Install it from its wheel.") from error

    def decode(self, frames: Iterable[bytes]) -> Pcm:
        """Raises `PacketError` if a frame is malformed."""
        blocks = [np.empty(0, np.int16)]
        try:
            for frame in filter(None, frames):  # an empty packet would end the decoder
                blocks += [block.to_ndarray()[0] for block in self._context.decode(self._av.Packet(frame))]
        except self._av.FFmpegError as error:
            raise PacketError(f"the decoder of {self._name} refuses the payload") from error
        return np.concatenate([each if each.dtype == np.int16 else to_pcm(np.nan_to_num(each)) for each in blocks])
