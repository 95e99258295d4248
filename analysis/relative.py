"""The relative approach for transients (P.1100 Annex B), as far as that text defines it."""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from .curves import to_db
from .signal import FloatArray

RATE, STEP = 48000, 320
BANDS_HZ = 24000 * 2 ** ((np.arange(128) - 127.5) / 12)

# The Annex leaves all of these open.
_WINDOW, _SMOOTHED_BANDS, _PAST_STEPS, _FLOOR_UNDER_MEAN_DB, _LEAST_DB = 2048, 25, 30, 20.0, 3.0


def surprises_db(signal: FloatArray) -> FloatArray:
    """By step of 6.67 ms and twelfth of an octave: how far a signal at 48 kHz is above what its last 200 ms foretold.

    The Annex compresses by Sottek's hearing model, which it does not give. Here the logarithm stands in, so the result
    is in dB, and cannot be held against a limit in compressed pascals.
    """
    blocks = sliding_window_view(np.pad(signal, (_WINDOW - STEP, 0)), _WINDOW)[::STEP]
    below = np.cumsum(np.abs(fft.rfft(blocks * np.hanning(_WINDOW))) ** 2, axis=1)
    edges_hz, bins_hz = np.append(BANDS_HZ / 2 ** (1 / 24), RATE / 2), fft.rfftfreq(_WINDOW, 1 / RATE)
    powers = np.diff([np.interp(edges_hz, bins_hz, row) for row in below])
    powers = scipy.ndimage.uniform_filter1d(powers, _SMOOTHED_BANDS, axis=1)
    floor = powers.mean(axis=0).max() * 10 ** (-_FLOOR_UNDER_MEAN_DB / 10)
    # A straight line through the past, read one step ahead. It is fitted to powers, and may not fall below their half.
    steps = np.arange(_PAST_STEPS) - (_PAST_STEPS - 1) / 2
    weights = 1 / _PAST_STEPS + steps * (steps[-1] + 1) / (steps @ steps)
    past = sliding_window_view(np.pad(powers, ((_PAST_STEPS, 0), (0, 0)))[:-1], _PAST_STEPS, axis=0)
    expected = np.maximum(past @ weights, past.mean(axis=2) / 2)
    above_db = to_db(powers + floor) - to_db(expected + floor)
    return np.where(above_db > _LEAST_DB, above_db, 0)
