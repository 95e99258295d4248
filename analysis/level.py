"""Active speech level (ITU-T P.56, method B)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, ndimage

from .signal import FloatArray, SignalError, as_signal

# A full-scale sine is +3.14 dBm0 (TS 26.132 5.2.1) and -3.01 dBov.
DBOV_AT_0_DBM0 = -6.15

_TIME_CONSTANT_S = 0.03
_HANGOVER_S = 0.2
_MARGIN_DB = 15.9
# P.56's ladder of thresholds 6 dB apart, continued downwards for more than 16 bits.
_THRESHOLDS = 2.0 ** np.arange(-24, 1)


@dataclass(frozen=True)
class SpeechLevel:
    """Levels are in dB below a full-scale square wave, and None for a signal with no activity."""

    active_level_dbov: float | None
    activity: float
    rms_level_dbov: float | None


def speech_level(samples: ArrayLike, sample_rate: int) -> SpeechLevel:
    """The level of speech while it is active, and the share of the time that it is.

    The signal is taken as it is: P.56's optional band-pass is not applied.
    """
    signal = as_signal(samples, "signal").astype(float)
    energy = float(signal @ signal)
    if not energy:
        return SpeechLevel(None, 0.0, None)
    rms_db = 10 * float(np.log10(energy / len(signal)))
    held = _held_envelope(signal, sample_rate)
    counts = np.array([np.count_nonzero(held >= threshold) for threshold in _THRESHOLDS])
    levels_db = 10 * np.log10(energy / counts[counts > 0])
    excess_db = levels_db - 20 * np.log10(_THRESHOLDS[counts > 0]) - _MARGIN_DB
    crossings = np.flatnonzero(excess_db <= 0)
    if not crossings.size or crossings[0] == 0:
        return SpeechLevel(None, 0.0, rms_db)
    around = [crossings[0], crossings[0] - 1]
    active_db = float(np.interp(0, excess_db[around], levels_db[around]))
    return SpeechLevel(active_db, 10 ** ((rms_db - active_db) / 10), rms_db)


def at_active_level(signal: FloatArray, sample_rate: int, level_dbov: float) -> FloatArray:
    """The signal, scaled to an active speech level."""
    for _ in range(2):  # the thresholds are fixed, so a large gain moves the reading a little
        present_dbov = speech_level(signal, sample_rate).active_level_dbov
        if present_dbov is None:
            raise SignalError("The signal holds no speech.")
        signal = signal * 10 ** ((level_dbov - present_dbov) / 20)
    return signal


def speech_activity(signal: FloatArray, sample_rate: int) -> FloatArray:
    """1 for each sample that P.56 counts as active, hangover included, and 0 for the others."""
    level_dbov = speech_level(signal, sample_rate).active_level_dbov
    if level_dbov is None:
        return np.zeros(len(signal))
    return (_held_envelope(signal, sample_rate) >= 10 ** ((level_dbov - _MARGIN_DB) / 20)).astype(float)


def _held_envelope(signal: FloatArray, sample_rate: int) -> FloatArray:
    """The magnitude through two one-pole low-passes, each peak held for the hangover time."""
    pole = np.exp(-1 / (sample_rate * _TIME_CONSTANT_S))
    steps = np.arange(round(25 * _TIME_CONSTANT_S * sample_rate))
    size = fft.next_fast_len(8 * len(steps), real=True)
    response = fft.rfft((1 - pole) ** 2 * (steps + 1) * pole**steps, size)
    envelope = np.zeros(len(signal) + size)
    hop = size - len(steps)
    for start in range(0, len(signal), hop):
        envelope[start : start + size] += fft.irfft(
            fft.rfft(np.abs(signal[start : start + hop]), size) * response, size
        )
    hold = round(_HANGOVER_S * sample_rate) + 1
    return ndimage.maximum_filter1d(envelope[: len(signal)], hold, mode="constant", origin=(hold - 1) // 2)
