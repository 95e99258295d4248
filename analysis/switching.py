"""Levels and gains over time, for a terminal that switches (P.1100 11.11 and 11.12)."""

import numpy as np
import scipy
from numpy.typing import NDArray

from .curves import to_db
from .level import level_over_time, speech_level
from .signal import FloatArray, block_powers, runs

METER_STEP_S, FINE_STEP_S = 0.005, 0.001
OPEN_WITHIN_DB = 3.0
"""A direction counts as open once its gain is this near to the final one."""

_METER_S, _FINE_STEPS, _STAYS_STEPS = 0.035, 5, 20
_SPEECH_MARGIN_DB, _BETWEEN_UTTERANCES_S, _LEAST_UTTERANCE_S = 15.9, 0.35, 0.1


def metered_powers(signal: FloatArray, sample_rate: int) -> FloatArray:
    """With a time constant of 35 ms, at the end of every 5 ms."""
    return level_over_time(signal, sample_rate, _METER_S, round(METER_STEP_S * sample_rate))


def metered_db(signal: FloatArray, sample_rate: int) -> FloatArray:
    return to_db(metered_powers(signal, sample_rate))


def fine_powers(signal: FloatArray, sample_rate: int) -> FloatArray:
    """For each millisecond, over the 5 ms around it. A meter that looks back would add its own rise to a build-up."""
    powers = block_powers(signal.astype(float), round(FINE_STEP_S * sample_rate))
    return np.maximum(scipy.ndimage.uniform_filter1d(powers, _FINE_STEPS), 0)


def build_up_steps(gains_db: FloatArray, full_db: float) -> int | None:
    """When the gain first comes near `full_db`, and stays there for most of the next 20 ms."""
    is_open = gains_db >= full_db - OPEN_WITHIN_DB
    stays = np.convolve(is_open, np.ones(_STAYS_STEPS))[_STAYS_STEPS - 1 :] > 0.75 * _STAYS_STEPS
    return next(iter(np.flatnonzero(is_open & stays).tolist()), None)


def utterances(speech: FloatArray, sample_rate: int) -> list[NDArray[np.intp]]:
    """The steps of `metered_db` in which each word or sentence is active."""
    level_dbov = speech_level(speech, sample_rate).active_level_dbov
    if level_dbov is None:
        return []
    active = np.flatnonzero(metered_db(speech, sample_rate) > level_dbov - _SPEECH_MARGIN_DB)
    parts = np.split(active, 1 + np.flatnonzero(np.diff(active) * METER_STEP_S > _BETWEEN_UTTERANCES_S))
    return [steps for steps in parts if len(steps) * METER_STEP_S >= _LEAST_UTTERANCE_S]


def convergence(
    attenuations_db: FloatArray, times_s: FloatArray, target_db: float
) -> tuple[float | None, float | None]:
    """When the attenuation reaches `target_db` for good, and its dB per second until 10 dB short of where it ends."""
    short = runs(attenuations_db < target_db)
    settled = short[-1][1] if short else 0
    final_db = np.median(attenuations_db[-len(times_s) // 5 :])
    rising = int(np.argmax(attenuations_db > final_db - 10))
    slope = float(np.polyfit(times_s[:rising], attenuations_db[:rising], 1)[0]) if rising >= 20 else None
    return float(times_s[settled]) if settled < len(times_s) else None, slope
