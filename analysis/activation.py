"""When a device is still activated after its activation signal, and its room has stopped ringing (P.1100 11.7.1.2)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .curves import Weighting, to_db, weighting_db
from .signal import FloatArray

_STEP_S = 0.005
# The lengths that follow are in steps.
_MEAN, _SHORTEST_HOLD, _SURE_HOLD, _AT_ONCE = 10, 20, 40, 5
_STEADY_DB, _IDLE_DROP_DB, _SUDDEN_DB = 1.2, 3.0, 8.0
_STEEP_DB = 15.0
"""Ringing that falls this far in 50 ms is too short to hold its level afterwards."""


@dataclass(frozen=True)
class ActivatedSpan:
    """The samples of each pause that hold the activated device's noise.

    `has_ringing` if the device went idle before the level had settled. Then they are its last moments before that.
    """

    samples: slice
    has_ringing: bool = False


def activated_span(
    pauses: Sequence[FloatArray], sample_rate: int, longest_s: float, weighting: Weighting
) -> ActivatedSpan:
    """From where the level first holds for 0.1 s until it drops for good, or for `longest_s`.

    `pauses` are equally long recordings, each from the end of one activation signal.
    """
    step, longest = round(_STEP_S * sample_rate), round(longest_s / _STEP_S)
    powers = np.mean([_weighted_powers(pause, sample_rate, weighting) for pause in pauses], axis=0)
    sudden = _sudden_drops(powers)
    first, last = _first_hold(powers, longest, sudden)
    if (earlier := sudden[sudden <= first]).size:
        return ActivatedSpan(slice(int(earlier[0] - _MEAN) * step, int(earlier[0]) * step), has_ringing=True)
    return ActivatedSpan(slice(first * step, last * step))


def _weighted_powers(signal: FloatArray, sample_rate: int, weighting: Weighting) -> FloatArray:
    """For each step. Short windows keep the activation signal from ringing on, as it would in a filter."""
    step = round(_STEP_S * sample_rate)
    blocks = sliding_window_view(signal, 2 * step)[::step] * np.hanning(2 * step)
    weights = 10 ** (weighting_db(weighting, fft.rfftfreq(2 * step, 1 / sample_rate)) / 10)
    return np.abs(fft.rfft(blocks)) ** 2 @ weights / step**2


def _ahead_db(powers: FloatArray, length: int) -> FloatArray:
    return to_db(sliding_window_view(powers, length).mean(axis=1))


def _sudden_drops(powers: FloatArray) -> np.ndarray:
    """The steps at which the level falls much faster than it did just before, which ringing never does."""
    levels_db, apart = _ahead_db(powers, _AT_ONCE), _AT_ONCE + 2
    earlier_db, before_db, after_db = levels_db[: -2 * apart], levels_db[apart:-apart], levels_db[2 * apart :]
    is_sudden = before_db - after_db > _SUDDEN_DB + np.maximum(earlier_db - before_db, 0)
    return np.flatnonzero(is_sudden) + apart + _AT_ONCE


def _first_hold(powers: FloatArray, longest: int, sudden: np.ndarray) -> tuple[int, int]:
    """Its first step and its end. Noise that is never steady is taken from the middle of the pause."""
    ahead_db, latest = _ahead_db(powers, _MEAN), len(powers) - longest
    spreads_db = np.ptp(sliding_window_view(ahead_db, _MEAN + 1)[:latest, :: _MEAN // 2], axis=1)
    for first in np.flatnonzero(spreads_db < _STEADY_DB).tolist():
        held, last = first + _SHORTEST_HOLD, first + longest
        idle_db = to_db(powers[first:held].mean()) - _IDLE_DROP_DB
        drops = (at for at in range(held, last - _MEAN) if max(ahead_db[at], to_db(powers[at:last].mean())) < idle_db)
        last = next(drops, last)
        # Reverberation can keep its level for a moment by chance, and then goes on to fall slowly.
        has_rung_out = first <= _AT_ONCE or ahead_db[max(first - _MEAN, 0)] - ahead_db[first] > _STEEP_DB
        if last - first >= _SURE_HOLD or has_rung_out or np.any(np.abs(sudden - last) <= _MEAN):
            return first, last
    return latest // 2, latest // 2 + longest
