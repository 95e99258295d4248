"""The composite source signal (after ITU-T P.501 and G.168)."""

import numpy as np
from scipy import fft

from .signal import FloatArray

CSS_PERIOD_S = 0.84
SHORT_BURST_S, SHORT_PERIOD_S = 0.24862, 0.35

_VOICED_S, _PITCH_HZ = 16 * 134 / 44100, 44100 / 134
_NOISE_S = 32768 / 48000
_SHORT_NOISE_S = 0.2


def voiced_sound(sample_rate: int) -> FloatArray:
    """It has the pitch and length of P.501's, but is synthesised, not its sample table."""
    times_s = np.arange(round(_VOICED_S * sample_rate)) / sample_rate
    harmonics = np.arange(1, int(3600 / _PITCH_HZ) + 1)[:, None]
    # Phases that grow with the square of the harmonic keep the crest factor low.
    voiced = (np.sin(2 * np.pi * _PITCH_HZ * harmonics * times_s + 0.3 * harmonics**2) / harmonics).sum(axis=0)
    return voiced / voiced.std()


def pseudo_noise(magnitudes: FloatArray, size: int, crest_db: float, seed: int = 501, rounds: int = 8) -> FloatArray:
    """One period with this spectrum and an RMS of 1. Each round clips the peaks and restores the spectrum."""
    phases = np.random.RandomState(seed).uniform(0, 2 * np.pi, len(magnitudes))
    noise = fft.irfft(magnitudes * np.exp(1j * phases), size)
    for _ in range(rounds):
        peak = noise.std() * 10 ** ((crest_db - 0.2) / 20)
        noise = fft.irfft(magnitudes * np.exp(1j * np.angle(fft.rfft(np.clip(noise, -peak, peak)))), size)
    return noise / noise.std()


def flat_noise(size: int, sample_rate: int, range_hz: tuple[float, float], crest_db: float) -> FloatArray:
    frequencies_hz = fft.rfftfreq(size, 1 / sample_rate)
    inside = (frequencies_hz >= range_hz[0]) & (frequencies_hz <= range_hz[1]) & (frequencies_hz < sample_rate / 2)
    return pseudo_noise(inside.astype(float), size, crest_db, rounds=400)


def _speech_like_noise(length_s: float, sample_rate: int, seed: int) -> FloatArray:
    """5 dB less per octave above 200 Hz, and next to nothing below. Its crest factor is 11 dB."""
    size = round(length_s * sample_rate)
    frequencies_hz = fft.rfftfreq(size, 1 / sample_rate)
    slope = np.where(frequencies_hz >= 200, (np.maximum(frequencies_hz, 1) / 200) ** -0.83, (frequencies_hz / 200) ** 5)
    return pseudo_noise(slope * (frequencies_hz < 0.45 * sample_rate), size, 11, seed)


def composite_source_signal(sample_rate: int, repeat: int = 0) -> FloatArray:
    """One period at an RMS of 1: a voiced sound, pseudo-noise of 32k samples at 48 kHz, and a pause.

    Departures from P.501: the pause is 7 ms longer, which makes the period whole 20 ms frames. Each `repeat` has
    noise of its own, so that a delay longer than the period cannot be mistaken for a short one; odd repeats are
    inverted.
    """
    burst = np.concatenate([voiced_sound(sample_rate), _speech_like_noise(_NOISE_S, sample_rate, 501 + repeat)])
    period = np.pad(burst, (0, round(CSS_PERIOD_S * sample_rate) - len(burst)))
    return (-1) ** repeat * period / np.sqrt(np.mean(period**2))


def short_burst(sample_rate: int, number: int = 0) -> FloatArray:
    """The 248.62 ms of the short CSS that come before its pause, at an RMS of 1. Each number has its own noise."""
    return np.concatenate([voiced_sound(sample_rate), _speech_like_noise(_SHORT_NOISE_S, sample_rate, 501 + number)])


def repeated(burst: FloatArray, sample_rate: int, count: int, period_s: float = SHORT_PERIOD_S) -> FloatArray:
    """With a pause after each, and every other one inverted."""
    period = np.pad(burst, (0, round(period_s * sample_rate) - len(burst)))
    return np.resize(np.concatenate([period, -period]), count * len(period))


def activation_signal(sample_rate: int) -> FloatArray:
    """A CSS of 350 ms, its inverse, and the voiced sound again (TS 26.132 8.8.1). Its active parts have an RMS of 1."""
    return np.concatenate([repeated(short_burst(sample_rate), sample_rate, 2), voiced_sound(sample_rate)])


def looped_css(sample_rate: int, length_s: float) -> FloatArray:
    """Narrowband CSS with no pause and a crest factor of about 8 dB (TR 26.954 Annex A), at an RMS of 1."""
    noise = flat_noise(round(_SHORT_NOISE_S * sample_rate), sample_rate, (300, 3400), 8)
    burst = np.concatenate([voiced_sound(sample_rate), noise])
    return np.resize(np.concatenate([burst, -burst]), round(length_s * sample_rate))
