"""Signals that take the place of recordings which are not ours to ship."""

from collections.abc import Sequence

import numpy as np
import scipy
from scipy import fft

from .signal import FloatArray, apply_gains, band_limit, block_powers, excerpt

LEVEL_DBOV = -26.0

CROSSFADE_S = 0.02


def shaped_noise(
    length: int, sample_rate: int, db_per_octave: float, range_hz: tuple[float, float], seed: int
) -> FloatArray:
    """Gaussian noise with a sloping spectrum and nothing outside the range, at an RMS of 1."""
    size = fft.next_fast_len(length, real=True)
    frequencies_hz = fft.rfftfreq(size, 1 / sample_rate).astype(np.float32)
    inside = np.flatnonzero((frequencies_hz >= range_hz[0]) & (frequencies_hz <= range_hz[1]))
    spectrum = np.zeros(len(frequencies_hz), np.complex64)
    draws = np.random.default_rng(seed).standard_normal(2 * len(inside), np.float32).view(np.complex64)
    spectrum[inside] = draws * (frequencies_hz[inside] / 1000) ** (db_per_octave / 6.0206)
    noise = fft.irfft(spectrum, size)[:length]
    return noise / noise.std()


def crossfaded(leaving: FloatArray, coming: FloatArray) -> FloatArray:
    """From one noise to another of the same length, with no dip in power."""
    angles = np.linspace(0, np.pi / 2, len(leaving))
    return leaving * np.cos(angles) + coming * np.sin(angles)


def seamless_loop(noise: FloatArray, sample_rate: int) -> FloatArray:
    """The noise with its end faded into its start, so that it can be repeated (TS 26.132 8.2.2.3 d)."""
    overlap = round(CROSSFADE_S * sample_rate)
    loop = noise[:-overlap].astype(np.float32)
    loop[:overlap] = crossfaded(noise[-overlap:], loop[:overlap])
    return loop


def _envelope(signal: FloatArray, sample_rate: int, width_s: float) -> FloatArray:
    powers = scipy.ndimage.uniform_filter1d(np.square(signal, dtype=float), round(width_s * sample_rate))
    return np.sqrt(np.maximum(powers, 0))


def widened(speech: FloatArray, sample_rate: int) -> FloatArray:
    """Speech with noise that follows it in loudness, from 20 to 120 Hz and from 7 kHz up, where it may have none."""
    low = shaped_noise(len(speech), sample_rate, 6, (20, 120), 1) * 10 ** (-28 / 20)
    high = shaped_noise(len(speech), sample_rate, -6, (7000, 22000), 2) * 10 ** (-28 / 20)
    # Where a recording's band ends at a cliff, a response's band would be weighted to one side.
    speech = band_limit(speech, sample_rate, 1, 8500)
    return (speech + _envelope(speech, sample_rate, 0.02) * (low + high)).astype(np.float32)


def arranged(
    sentences: Sequence[FloatArray], sample_rate: int, slots_s: Sequence[tuple[float, float]], length_s: float
) -> FloatArray:
    """The sentences in turn, each in a slot given by its start and end. What does not fit is faded out."""
    sequence = np.zeros(round(length_s * sample_rate), np.float32)
    for index, (start_s, end_s) in enumerate(slots_s):
        sentence = sentences[index % len(sentences)]
        powers = block_powers(sentence, sample_rate // 10)
        sentence = sentence * np.sqrt(10 ** (LEVEL_DBOV / 10) / powers[powers > powers.max() / 1000].mean())
        first = max(int(np.argmax(np.abs(sentence) > 0.1 * 10 ** (LEVEL_DBOV / 20))) - round(0.02 * sample_rate), 0)
        start, size = round(start_s * sample_rate), round((end_s - start_s) * sample_rate)
        fade = np.minimum(np.minimum(np.arange(size), np.arange(size)[::-1] / 3) / (0.01 * sample_rate), 1)
        sequence[start : start + size] = excerpt(sentence, first, size) * fade
    return widened(sequence, sample_rate)


def compressed(speech: FloatArray, sample_rate: int) -> FloatArray:
    """With its peaks about 14 dB above its level, as in P.501 7.3.3, so that it can be sent at -10 dBm0."""
    knee = 10 ** (LEVEL_DBOV / 20)
    levelled = speech / np.maximum(_envelope(speech, sample_rate, 0.01) / knee, 0.5) ** 0.8
    return band_limit(np.tanh(levelled / (3.5 * knee)) * 3.5 * knee, sample_rate, 20, 20000).astype(np.float32)


def ambient_noise(
    kind: str, sentences: Sequence[FloatArray], sample_rate: int, length_s: float, seed: int
) -> FloatArray:
    """`babble` is eight talkers, `traffic` swells and fades, and `car` is steady. The level is arbitrary."""
    length, random = round(length_s * sample_rate), np.random.default_rng(seed)
    rumble = shaped_noise(length, sample_rate, -7 if kind == "car" else -5, (50, 16000), seed)
    if kind == "traffic":
        return rumble * (1 + 0.4 * np.sin(2 * np.pi * 4 * np.arange(length, dtype=np.float32) / length))
    if kind == "car":
        return rumble
    talk = np.concatenate([sentence[::-1] / sentence.std() for sentence in sentences])
    babble = sum(np.resize(np.roll(talk, random.integers(len(talk))), length) for _ in range(8))
    assert isinstance(babble, np.ndarray)
    return apply_gains(babble, sample_rate, lambda hz: 1 / np.sqrt(1 + (hz / 3000) ** 2)) + rumble
