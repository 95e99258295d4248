"""Idle noise (TS 26.132 8.3), distortion (8.8), and what a device does to background noise."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from .curves import Points, Weighting, interpolated, to_db, weighting_db
from .level import speech_activity
from .signal import FloatArray, SignalError, as_signal, excerpt, resample

MEASURED_S = 8192 / 48000

_RATE = 48000
_FLAT_TOP = (0.21557895, -0.41663158, 0.277263158, -0.083578947, 0.006947368)
_HANN = (0.5, -0.5)


def _spectra(signal: FloatArray, terms: tuple[float, ...], size: int, hop: int) -> tuple[FloatArray, FloatArray, float]:
    """Frequencies, each block's power spectrum in which a sine reads its own power, and the window's width in bins."""
    if len(signal) < 8192:
        raise SignalError("The recording is shorter than the 171 ms that are measured.")
    window = sum(term * np.cos(2 * np.pi * order * np.arange(size) / size) for order, term in enumerate(terms))
    assert isinstance(window, np.ndarray)
    powers = 2 * np.abs(fft.rfft(sliding_window_view(signal, size)[::hop] * window) / window.sum()) ** 2
    return fft.rfftfreq(size, 1 / _RATE), powers, float(size * (window @ window) / window.sum() ** 2)


@dataclass(frozen=True)
class Noise:
    """What `idle_noise` found.

    All levels are weighted. The peak is the mean of each block's strongest single frequency.
    """

    level_dbov: float
    peak_dbov: float
    peak_hz: float
    frequencies_hz: FloatArray
    spectrum_dbov: FloatArray


def idle_noise(
    recording: ArrayLike,
    sample_rate: int,
    *,
    weighting: Weighting = "A",
    range_hz: tuple[float, float] = (100, 20000),
    correction: Points = (),
) -> Noise:
    """The level and the spectrum of noise (TS 26.132 8.3).

    They are averaged over blocks of 170.67 ms with a flat-top window. Digital silence reads -150 dBov.

    Args:
        recording: The noise alone.
        sample_rate: In Hz.
        weighting: `A`, `psophometric` or `none`.
        range_hz: The lowest and the highest frequency that count.
        correction: Pairs of Hz and dB to add to the spectrum, such as for an artificial ear.

    Returns:
        The weighted level, the strongest single frequency, and the spectrum.

    Raises:
        SignalError: The recording is shorter than 171 ms, or there is no such weighting.

    Example:
        >>> import numpy as np
        >>> times_s = np.arange(16000) / 16000
        >>> tone = 0.1 * np.sin(2 * np.pi * 1000 * times_s)
        >>> round(idle_noise(tone, 16000).level_dbov)
        -23
    """
    signal = resample(as_signal(recording, "recording"), sample_rate, _RATE)
    frequencies_hz, powers, width = _spectra(signal, _FLAT_TOP, 8192, 8192 // 4)
    inside = (frequencies_hz >= range_hz[0]) & (frequencies_hz <= min(range_hz[1], sample_rate / 2))
    frequencies_hz = frequencies_hz[inside]
    gains_db = weighting_db(weighting, frequencies_hz) + interpolated(correction, frequencies_hz)
    powers = powers[:, inside] * 10 ** (gains_db / 10)
    mean = powers.mean(axis=0)
    levels_db = float(to_db(mean.sum() / width)), float(to_db(powers.max(axis=1).mean()))
    return Noise(*levels_db, float(frequencies_hz[mean.argmax()]), frequencies_hz, to_db(mean))


def signal_to_distortion(
    recording: ArrayLike, sample_rate: int, frequency_hz: float, *, correction: Points = ()
) -> float | None:
    """A steady tone over all else from 100 to 6000 Hz, in dB, or None if the recording does not hold the tone.

    The octave around the tone is left out, and the rest is weighted psophometrically. The window's own leakage
    limits the result to about 70 dB.

    Args:
        recording: The steady part of the tone.
        sample_rate: In Hz.
        frequency_hz: The tone's frequency, from 150 Hz to 0.45 times the sample rate.
        correction: Pairs of Hz and dB to add to the spectrum, such as for an artificial ear.

    Returns:
        The ratio in dB, or None if the recording does not hold the tone.

    Raises:
        SignalError: The frequency is out of range, or the recording is too short.

    Example:
        >>> import numpy as np
        >>> times_s = np.arange(16000) / 16000
        >>> tone = 0.1 * np.sin(2 * np.pi * 1000 * times_s)
        >>> harmonic = 0.001 * np.sin(2 * np.pi * 2000 * times_s)  # 40 dB down, and 3 dB more by the weighting
        >>> round(signal_to_distortion(tone + harmonic, 16000, 1000))
        43
    """
    if not 150 <= frequency_hz <= 0.45 * sample_rate:
        raise SignalError(f"The tone must lie between 150 and {0.45 * sample_rate:g} Hz.")
    signal = resample(as_signal(recording, "recording"), sample_rate, _RATE)
    frequencies_hz, powers, _ = _spectra(signal, _HANN, 4096, 1024)
    spectrum = powers.mean(axis=0) * 10 ** (interpolated(correction, frequencies_hz) / 10)
    in_octave = _in_octave(frequencies_hz, frequency_hz)
    is_tone = np.abs(frequencies_hz - frequency_hz) < 3 * frequencies_hz[1] + 0.01 * frequency_hz
    if spectrum[is_tone].max() <= 10 * np.median(spectrum[in_octave & ~is_tone]):
        return None
    return -float(to_db(_total_distortion(frequencies_hz, spectrum, frequency_hz) / spectrum[is_tone].sum()))


def distortion_power(noise: FloatArray, sample_rate: int, frequency_hz: float) -> float:
    """The mean square of as much of a noise as `signal_to_distortion` counts against a tone of this frequency."""
    frequencies_hz, powers, width = _spectra(resample(noise, sample_rate, _RATE), _HANN, 4096, 1024)
    return _total_distortion(frequencies_hz, powers.mean(axis=0), frequency_hz) / width


def _in_octave(frequencies_hz: FloatArray, centre_hz: float) -> NDArray[np.bool_]:
    return np.abs(np.log2(np.maximum(frequencies_hz, 1) / centre_hz)) < 0.5


def _total_distortion(frequencies_hz: FloatArray, spectrum: FloatArray, tone_hz: float) -> float:
    counted = ~_in_octave(frequencies_hz, tone_hz) & (frequencies_hz >= 100) & (frequencies_hz <= 6000)
    return float(spectrum[counted] @ 10 ** (weighting_db("psophometric", frequencies_hz[counted]) / 10))


def noise_reduction(
    clean: ArrayLike, unprocessed: ArrayLike, processed: ArrayLike, sample_rate: int, *, high_hz: float = 3400
) -> float | None:
    """By how many dB the ratio of speech to the noise in its pauses has grown, for three aligned signals.

    Both are A-weighted from 200 Hz to `high_hz`. This is voipbench's own figure, and no part of TS 103 106.

    Args:
        clean: The speech alone, which shows where the pauses are.
        unprocessed: The speech with the noise.
        processed: What the device made of that.
        sample_rate: Of all three signals, in Hz.
        high_hz: The upper end of the range.

    Returns:
        The gain in dB. None if there is no pause, or no speech above the noise.

    Raises:
        SignalError: A signal is empty, has several channels, or is not finite.

    Example:
        >>> import numpy as np
        >>> speech, noise = np.random.default_rng(0).normal(0, 0.1, (2, 4 * 8000))
        >>> speech[2 * 8000 :] = 0
        >>> round(noise_reduction(speech, speech + noise / 10, speech + noise / 100, 8000))
        20
    """
    activity = speech_activity(as_signal(clean, "clean speech"), sample_rate)
    size = round(0.032 * sample_rate)
    shares = activity[: len(activity) // size * size].reshape(-1, size).mean(axis=1)
    # A pause begins 0.3 s after P.56's hangover, when a device has settled, and ends as long before the speech.
    in_pause = np.convolve(shares, np.ones(19))[9:-9] == 0
    if not in_pause.any() or not np.any(shares == 1):
        return None
    frequencies_hz = fft.rfftfreq(size, 1 / sample_rate)
    weights = 10 ** (weighting_db("A", frequencies_hz) / 10) * (frequencies_hz >= 200) * (frequencies_hz <= high_hz)
    ratios_db = []
    for samples, role in ((unprocessed, "unprocessed signal"), (processed, "processed signal")):
        blocks = excerpt(as_signal(samples, role), 0, len(shares) * size).reshape(-1, size)
        powers = np.abs(fft.rfft(blocks * np.hanning(size))) ** 2 @ weights
        if powers[shares == 1].mean() <= 1.2 * powers[in_pause].mean():
            return None
        ratios_db.append(-float(to_db(powers[in_pause].mean() / powers[shares == 1].mean())))
    return ratios_db[1] - ratios_db[0]
