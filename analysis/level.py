"""Active speech level (ITU-T P.56, method B)."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import fft

from .curves import to_db
from .signal import FloatArray, SignalError, as_signal, block_powers

# A full-scale sine is +3.14 dBm0 (TS 26.132 5.2.1) and -3.01 dBov.
DBOV_AT_0_DBM0 = -6.15

_TIME_CONSTANT_S = 0.03
_HANGOVER_S = 0.2
_MARGIN_DB = 15.9
_BLOCK = 1 << 20
# With noise any nearer, the level reads 0.5 dB low or worse.
_FLOOR_STEP_S, _LEAST_OVER_FLOOR_DB, _STEADY_DB = 0.1, 19.5, 1.0
# P.56's ladder of thresholds 6 dB apart, continued downwards for more than 16 bits.
_THRESHOLDS = 2.0 ** np.arange(-24, 1)


@dataclass(frozen=True)
class SpeechLevel:
    """What `speech_level` found.

    Levels are in dB below a full-scale square wave, and None for a signal with no activity.
    """

    active_level_dbov: float | None
    activity: float
    rms_level_dbov: float | None


def speech_level(samples: ArrayLike, sample_rate: int) -> SpeechLevel:
    """The level of speech while it is active, and the share of the time that it is.

    The signal is taken as it is: P.56's optional band-pass is not applied.

    Args:
        samples: The speech.
        sample_rate: In Hz.

    Returns:
        The active level, the activity from 0 to 1, and the level over the whole signal.

    Raises:
        SignalError: The signal is empty, has several channels, or is not finite.

    Example:
        >>> import numpy as np
        >>> sound = np.random.default_rng(0).normal(0, 0.1, 10 * 8000)
        >>> level = speech_level(np.concatenate([sound, np.zeros(10 * 8000)]), 8000)
        >>> round(level.active_level_dbov), round(level.activity, 1)
        (-20, 0.5)
    """
    signal = as_signal(samples, "signal")
    blocks = (signal[start : start + _BLOCK].astype(float) for start in range(0, len(signal), _BLOCK))
    energy = sum(float(block @ block) for block in blocks)
    if not energy:
        return SpeechLevel(None, 0.0, None)
    rms_db = 10 * float(np.log10(energy / len(signal)))
    counts = np.sum(
        [[np.count_nonzero(held >= step) for step in _THRESHOLDS] for held in _held_envelope(signal, sample_rate)], 0
    )
    levels_db = 10 * np.log10(energy / counts[counts > 0])
    excess_db = levels_db - 20 * np.log10(_THRESHOLDS[counts > 0]) - _MARGIN_DB
    crossings = np.flatnonzero(excess_db <= 0)
    if not crossings.size or crossings[0] == 0:
        return SpeechLevel(None, 0.0, rms_db)
    around = [crossings[0], crossings[0] - 1]
    active_db = float(np.interp(0, excess_db[around], levels_db[around]))
    return SpeechLevel(active_db, 10 ** ((rms_db - active_db) / 10), rms_db)


def why_too_noisy(signal: FloatArray, sample_rate: int, level_dbov: float, may_be_steady: bool = False) -> str | None:
    """P.56 counts whatever comes near the level as speech. With `may_be_steady`, a steady sound is taken as meant."""
    powers = block_powers(signal, round(_FLOOR_STEP_S * sample_rate))
    if not len(powers):
        return None
    floor_db, top_db = to_db(np.percentile(powers, [5, 95]))
    if (may_be_steady and top_db - floor_db < _STEADY_DB) or level_dbov - floor_db > _LEAST_OVER_FLOOR_DB:
        return None
    return f"the pauses are only {level_dbov - floor_db:.0f} dB under the speech, and P.56 counts them as speech"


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
    threshold = 10 ** ((level_dbov - _MARGIN_DB) / 20)
    return np.concatenate([held >= threshold for held in _held_envelope(signal, sample_rate)]).astype(float)


def _held_envelope(signal: FloatArray, sample_rate: int) -> Iterator[FloatArray]:
    """The magnitude through two one-pole low-passes, each peak held for the hangover time. Piece by piece."""
    size, taps, response = _smoothing(sample_rate)
    hangover = round(_HANGOVER_S * sample_rate)
    ringing, before = np.zeros(taps), np.zeros(hangover)
    for start in range(0, len(signal), size - taps):
        piece = np.abs(signal[start : start + size - taps], dtype=float)
        smoothed = fft.irfft(fft.rfft(piece, size) * response, size)
        smoothed[:taps] += ringing
        held = np.concatenate([before, smoothed[: len(piece)]])
        ringing, before, reach = smoothed[-taps:], held[len(piece) :], 1
        while reach <= hangover:  # each round doubles the stretch whose maximum a sample holds
            step = min(reach, hangover + 1 - reach)
            held, reach = np.maximum(held[step:], held[:-step]), reach + step
        yield held


@lru_cache(maxsize=4)
def _smoothing(sample_rate: int) -> tuple[int, int, NDArray[np.complex128]]:
    """The size of the transform, the length of the low-passes' response, and its spectrum."""
    pole = np.exp(-1 / (sample_rate * _TIME_CONSTANT_S))
    steps = np.arange(round(25 * _TIME_CONSTANT_S * sample_rate))
    size = fft.next_fast_len(8 * len(steps), real=True)
    return size, len(steps), fft.rfft((1 - pole) ** 2 * (steps + 1) * pole**steps, size)


def level_over_time(signal: FloatArray, sample_rate: int, time_constant_s: float, step: int) -> FloatArray:
    """The power on a meter with exponential time weighting (IEC 61672), at the end of each `step` samples."""
    pole = np.exp(-1 / (sample_rate * time_constant_s))
    blocks = np.square(signal[: len(signal) // step * step], dtype=float).reshape(-1, step)
    gained, kept = blocks @ ((1 - pole) * pole ** np.arange(step)[::-1]), float(pole**step)
    return np.fromiter(accumulate(gained.tolist(), lambda power, more: kept * power + more), float)
