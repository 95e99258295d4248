"""How much of a signal is a filtered copy of another."""

import numpy as np
from scipy import fft

from .signal import FloatArray
from .spectra import Spectrum


def split_by_source(frames: FloatArray, source_frames: FloatArray, sample_rate: int) -> tuple[Spectrum, Spectrum]:
    """The spectrum of a signal, and that of the part which a fixed linear path from the source explains.

    Both signals come as rows of frames that do not overlap. What chance would explain is taken off, so a single bin
    of the second spectrum may be negative, and only sums over many bins mean anything.
    """
    count, size = frames.shape
    window = np.hanning(size)
    own, source = (fft.rfft(each * window) for each in (frames, source_frames))
    scale = 2 / (size * (window @ window) * count)
    powers, source_powers = (np.sum(np.abs(each) ** 2, axis=0) for each in (own, source))
    explained = np.abs(np.sum(own * source.conj(), axis=0)) ** 2 / np.maximum(source_powers, 1e-30)
    frequencies_hz = fft.rfftfreq(size, 1 / sample_rate)
    unbiased = (count * explained - powers) / (count - 1)
    return Spectrum(frequencies_hz, scale * powers), Spectrum(frequencies_hz, scale * unbiased)
