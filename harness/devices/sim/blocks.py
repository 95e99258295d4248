"""The linear blocks of the sim's audio side, and how it has been handled. Filters shift no phase."""

import zlib
from dataclasses import dataclass

import numpy as np

from ....analysis.signal import FloatArray, apply_gains, excerpt
from ....scenarios.bench import NOMINAL_DBOV

NOMINAL = 10 ** (NOMINAL_DBOV / 20)
"""The RMS of speech at the nominal level."""

_NOISE_HZ = (200, 3400)


@dataclass(frozen=True)
class Handling:
    """What has been done to the sim between calls."""

    volume_db: float = 0.0
    position: str = "standard"
    is_enhancing: bool = True
    bench_echo_loss_db: float | None = None
    """The loss of an echo path that the bench adds, or None if it adds none."""
    bench_echo_delay_ms: float = 0.0
    misplaced_mm: float = 0.0
    """How far the earpiece is from its best place on the ear."""


def gain(level_db: float | None) -> float:
    """The factor for a gain in dB. None stands for no such path, and gives 0."""
    return 0.0 if level_db is None else 10 ** (level_db / 20)


def loss(loss_db: float | None) -> float:
    """The factor for a loss in dB. None stands for no such path, and gives 0."""
    return 0.0 if loss_db is None else 10 ** (-loss_db / 20)


def delayed(signal: FloatArray, rate: int, delay_ms: float) -> FloatArray:
    return excerpt(signal, -round(delay_ms / 1000 * rate), len(signal))


def filtered(signal: FloatArray, rate: int, low_hz: float, high_hz: float = 0) -> FloatArray:
    """A band-pass with the magnitudes of second-order Butterworth filters. A corner at 0 leaves that side open."""

    def gains(hz: FloatArray) -> FloatArray:
        squares = np.square(hz, dtype=np.float32) + np.float32(1e-3)
        below = np.square(low_hz**2 / squares)
        above = np.square(squares / high_hz**2) if high_hz else 0
        return 1 / np.sqrt((1 + below) * (1 + above))

    return apply_gains(signal, rate, gains) if low_hz or high_hz else signal


def distorted(signal: FloatArray, percent: float, rms: float = NOMINAL) -> FloatArray:
    """Adds distortion, such that a sine of this RMS gains `percent` of second harmonic."""
    return signal + signal**2 * (percent / 100 * 2**0.5 / rms) if percent else signal


def random_for(seed: str) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(seed.encode()))


def hum(length: int, rate: int, frequency_hz: float) -> FloatArray:
    """A sine with an RMS of 1."""
    return 2**0.5 * np.sin(2 * np.pi * frequency_hz / rate * np.arange(length))


def noise(length: int, rate: int, seed: str) -> FloatArray:
    """Noise with an RMS of 1 that is flat within the telephone band. It repeats after 10 s."""
    shaped = filtered(random_for(seed).standard_normal(min(length, 10 * rate), np.float32), rate, *_NOISE_HZ)
    return np.resize(shaped / shaped.std(), length)
