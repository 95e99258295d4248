"""The composite source signal (after ITU-T P.501 and G.168)."""

import numpy as np
from scipy import fft

from .signal import FloatArray

CSS_PERIOD_S = 0.84

_VOICED_S, _PITCH_HZ = 16 * 134 / 44100, 44100 / 134
_NOISE_S = 32768 / 48000


def composite_source_signal(sample_rate: int, repeat: int = 0) -> FloatArray:
    """One period at an RMS of 1: a voiced sound, pseudo-noise of 32k samples at 48 kHz, and a pause.

    Departures from P.501: the voiced sound has its pitch and length but is synthesised, not its sample table. The
    pause is 7 ms longer, which makes the period whole 20 ms frames. Each `repeat` has noise of its own, so that a
    delay longer than the period cannot be mistaken for a short one; odd repeats are inverted.
    """
    times_s = np.arange(round(_VOICED_S * sample_rate)) / sample_rate
    harmonics = np.arange(1, int(3600 / _PITCH_HZ) + 1)[:, None]
    # Phases that grow with the square of the harmonic keep the crest factor low.
    voiced = (np.sin(2 * np.pi * _PITCH_HZ * harmonics * times_s + 0.3 * harmonics**2) / harmonics).sum(axis=0)

    size = round(_NOISE_S * sample_rate)
    frequencies_hz = fft.rfftfreq(size, 1 / sample_rate)
    # Speech-like: 5 dB less per octave above 200 Hz, and next to nothing below.
    slope = np.where(frequencies_hz >= 200, (np.maximum(frequencies_hz, 1) / 200) ** -0.83, (frequencies_hz / 200) ** 5)
    phases = np.random.RandomState(501 + repeat).uniform(0, 2 * np.pi, len(slope))
    magnitudes = slope * (frequencies_hz < 0.45 * sample_rate)
    noise = fft.irfft(magnitudes * np.exp(1j * phases), size)
    for _ in range(8):  # clips the peaks and restores the spectrum, for a crest factor of 11 dB
        peak = noise.std() * 10 ** (10.8 / 20)
        noise = fft.irfft(magnitudes * np.exp(1j * np.angle(fft.rfft(np.clip(noise, -peak, peak)))), size)

    period = np.zeros(round(CSS_PERIOD_S * sample_rate))
    period[: len(voiced) + size] = np.concatenate([voiced / voiced.std(), noise / noise.std()])
    return (-1) ** repeat * period / np.sqrt(np.mean(period**2))
