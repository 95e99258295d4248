"""The two orthogonal signals of modulated sines for double talk (ES 202 740 table 16, P.1100 figure 11-12)."""

import numpy as np

from .signal import FloatArray
from .spectra import spectrum_of

Teeth = list[tuple[float, float]]
"""The frequency of each sine, and how far it swings."""

ROUND: Teeth = [(125, 2.5), *((hz, min(hz / 50, 40)) for hz in range(250, 7001, 250))]
SHIFTED: Teeth = [(150, 2.5), *((270 * n, min(5 * n, 35)) for n in range(1, 9))]
SHIFTED += [(hz, 35) for hz in range(2400, 6901, 250)]

# The two standards leave the depth and the rate of the swing to P.501. These are recalled, not read there.
_AM_HZ, _AM_DEPTH, _FM_HZ = 3.0, 2 / 3, 1.0


def comb(teeth: Teeth, sample_rate: int, length_s: float) -> FloatArray:
    """At an RMS of 1. It falls by 5 dB per octave above 250 Hz, and by 12 below."""
    times_s = np.arange(sample_rate) / sample_rate  # it repeats each second
    swing, phases = np.sin(2 * np.pi * _FM_HZ * times_s), np.random.default_rng(501).uniform(0, 2 * np.pi, len(teeth))
    second = np.zeros(sample_rate)
    for (hz, swing_hz), phase in zip(teeth, phases, strict=True):
        amplitude = (hz / 250) ** (2 if hz < 250 else -0.83)
        second += amplitude * np.cos(2 * np.pi * hz * times_s + swing_hz / _FM_HZ * swing + phase)
    second *= 1 + _AM_DEPTH * np.cos(2 * np.pi * _AM_HZ * times_s)
    return np.resize(second / second.std(), round(length_s * sample_rate)).astype(np.float32)


def tooth_powers(signal: FloatArray, sample_rate: int, teeth: Teeth) -> FloatArray:
    """Through the comb filter that passes these sines."""
    spectrum = spectrum_of(signal, sample_rate)
    return np.array([spectrum.power(hz - swing_hz - _AM_HZ, hz + swing_hz + _AM_HZ) for hz, swing_hz in teeth])
