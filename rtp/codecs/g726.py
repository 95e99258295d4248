"""Decodes G.726 through PyAV, at each of its bit rates and in both bit orders."""

from typing import Literal

import numpy as np

from ..packet import PacketError
from .av_decoder import AvDecoder
from .base import Decoder, Pcm

G726_BITS = {f"{order}G726-{8 * bits}": bits for order in ("", "AAL2-") for bits in (2, 3, 4, 5)}
"""The bits of a sample, by the name in SDP."""

_MAY_HAVE_WRAPPED = 18000
_LARGEST_CODES_STEP = 20000  # roughly, in a sound near full scale
_LEAST_SMOOTHNESS = 0.3


class G726Decoder(Decoder):
    def __init__(self, name: str) -> None:
        self._name, self._bits = name, G726_BITS[name]
        # RFC 3551 fills each byte from its lowest bit, and ITU-T I.366.2 (AAL2) from its highest.
        self._order: Literal["big", "little"] = "big" if name.startswith("AAL2") else "little"
        self._av = AvDecoder("g726" if self._order == "big" else "g726le", bits_per_coded_sample=self._bits)
        self._last = 0

    def decode(self, payload: bytes) -> Pcm:
        if 8 * len(payload) % self._bits:
            raise PacketError(f"{len(payload)} bytes do not make a payload of {self._name}")
        pcm = self._av.decode([payload])
        if _is_loud_and_low(pcm):
            pcm = self._clipped(pcm, payload)
        self._last = int(pcm[-1]) if len(pcm) else self._last
        return pcm

    def _clipped(self, pcm: Pcm, payload: bytes) -> Pcm:
        """FFmpeg lets a sample beyond full scale wrap round to the other sign, which crackles. This clips it instead.

        Of a sample's two readings, that one is taken which lies nearer to where its code leads from the one before.
        """
        bits = np.unpackbits(np.frombuffer(payload, np.uint8), bitorder=self._order).reshape(-1, self._bits)
        weights = 2.0 ** np.arange(self._bits) * np.append(np.ones(self._bits - 1), -1)  # the highest bit is the sign
        codes = bits @ (weights if self._order == "little" else weights[::-1]) + 0.5
        steps = codes * _LARGEST_CODES_STEP / 2 ** (self._bits - 1)
        mended = [self._last]
        for sample, step in zip(pcm.tolist(), steps.tolist(), strict=True):
            other, expected = sample - (1 << 16) if sample > 0 else sample + (1 << 16), mended[-1] + step
            has_wrapped = abs(sample) > _MAY_HAVE_WRAPPED and abs(other - expected) < abs(sample - expected)
            mended.append(other if has_wrapped else sample)
        return np.clip(mended[1:], -32768, 32767).astype(np.int16)


def _is_loud_and_low(pcm: Pcm) -> bool:
    """Only in a low sound can a wrap be told from the signal's own leaps. The cosine is blind to wraps."""
    if len(pcm) < 2 or np.abs(pcm.astype(int)).max() <= _MAY_HAVE_WRAPPED:
        return False
    return bool(np.cos(np.diff(pcm.astype(int)) * np.pi / 32768).mean() > _LEAST_SMOOTHNESS)
