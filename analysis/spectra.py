"""Power spectra, and what ES 202 740 and P.1100 read from them: band levels, peaks and harmonics."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .curves import to_db
from .signal import FloatArray

FFT_SIZE = 8192


@dataclass(frozen=True)
class Spectrum:
    """The bins add up to the signal's mean square."""

    frequencies_hz: FloatArray
    powers: FloatArray

    def within(self, low_hz: float, high_hz: float) -> "Spectrum":
        inside = (self.frequencies_hz >= low_hz) & (self.frequencies_hz <= high_hz)
        return Spectrum(self.frequencies_hz[inside], self.powers[inside])

    def weighted(self, gains_db: FloatArray) -> "Spectrum":
        return Spectrum(self.frequencies_hz, self.powers * 10 ** (gains_db / 10))

    def power(self, low_hz: float = 0, high_hz: float = np.inf) -> float:
        return float(self.within(low_hz, high_hz).powers.sum())

    def level_db(self, low_hz: float = 0, high_hz: float = np.inf) -> float:
        return float(to_db(self.power(low_hz, high_hz)))


def spectrum_of(signal: FloatArray, sample_rate: int, size: int | None = None, *, hann: bool = True) -> Spectrum:
    """The mean over blocks that overlap by three quarters. With no `size`, the signal is one block."""
    size = size or len(signal)
    window = 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(size) / size) if hann else np.ones(size)
    powers = np.abs(fft.rfft(sliding_window_view(signal, size)[:: size // 4] * window)) ** 2
    return Spectrum(fft.rfftfreq(size, 1 / sample_rate), 2 * powers.mean(axis=0) / (size * (window @ window)))


def mean_spectrum(pieces: Sequence[FloatArray], sample_rate: int) -> Spectrum:
    """Of equally long pieces, in blocks of `FFT_SIZE` or of all that they have."""
    spectra = [spectrum_of(piece, sample_rate, min(FFT_SIZE, len(piece))) for piece in pieces]
    return Spectrum(spectra[0].frequencies_hz, np.mean([spectrum.powers for spectrum in spectra], axis=0))


def prominences_db(spectrum: Spectrum) -> FloatArray:
    """Each bin over the mean, in dB, of the third of an octave around it (P.1100 11.7.1.2)."""
    frequencies_hz, levels_db = spectrum.frequencies_hz, to_db(spectrum.powers)
    first, last = (np.searchsorted(frequencies_hz, frequencies_hz * 2 ** (side / 6)) for side in (-1, 1))
    sums_db = np.cumsum(np.pad(levels_db, (1, 0)))
    return levels_db - (sums_db[last] - sums_db[first]) / (last - first)


def tone_power(spectrum: Spectrum, frequency_hz: float) -> float:
    """Of the main lobe of a Hann window, with room for a clock that is a little off."""
    reach_hz = 2.5 * float(spectrum.frequencies_hz[1] - spectrum.frequencies_hz[0]) + 0.001 * frequency_hz
    return spectrum.power(frequency_hz - reach_hz, frequency_hz + reach_hz)


def harmonic_ratio_db(spectrum: Spectrum, frequency_hz: float, high_hz: float) -> float | None:
    """A tone over its harmonics up to `high_hz`, measured selectively. None if the tone does not stand out."""
    tone = tone_power(spectrum, frequency_hz)
    if tone <= 0.25 * spectrum.power(frequency_hz / 1.4, frequency_hz * 1.4):
        return None
    harmonics = sum(tone_power(spectrum, order * frequency_hz) for order in range(2, int(high_hz / frequency_hz) + 1))
    return -float(to_db(harmonics / tone))
