"""The level and the shape of decoded audio, in frames of 1/32 s."""

from dataclasses import dataclass

import numpy as np

from ...codecs import Pcm
from ..drift import Floats

FRAMES_PER_S = 32

_TELEPHONE_BAND = slice(3, 110)  # in bins of 32 Hz
_PEAKINESS_OF_WHITE_DB = 2.5  # what chance alone gives a single spectrum


@dataclass(frozen=True)
class FrameShapes:
    levels_dbov: Floats
    colours_db: Floats
    """How far the spectrum is from flat: 0 for white noise, about 5 for a modem and 13 for speech."""
    kurtoses: Floats
    """3 for Gaussian noise, and more for spiky noise."""
    clipped_shares: Floats


def frame_shapes(pcm: Pcm, sample_rate: int) -> FrameShapes:
    size = sample_rate // FRAMES_PER_S
    frames = pcm[: len(pcm) // size * size].reshape(-1, size) / 32768
    clipped_shares = np.mean(np.abs(frames) > 0.95, axis=1)
    frames -= frames.mean(axis=1, keepdims=True)
    squares = frames**2
    powers = squares.mean(axis=1) + 1e-12
    spectra = np.abs(np.fft.rfft(frames * np.hanning(size))[:, _TELEPHONE_BAND]) ** 2 + 1e-12
    colours_db = 10 * (np.log10(spectra.mean(axis=1)) - np.log10(spectra).mean(axis=1)) - _PEAKINESS_OF_WHITE_DB
    return FrameShapes(10 * np.log10(powers), colours_db, np.mean(squares**2, axis=1) / powers**2, clipped_shares)
