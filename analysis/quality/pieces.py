"""Cuts long speech into pieces of about a sentence pair, which is what listeners rate and scorers are made for."""

import numpy as np
from numpy.typing import ArrayLike

from ..alignment import STEP_S
from ..delay import WINDOW_S, overall_delay_s, window_delays
from ..signal import FloatArray, SignalError, as_signal, block_powers, excerpt, runs

_LONGEST_S, _PIECE_S = 20.0, 8.0


def scored_pieces(reference: ArrayLike, degraded: ArrayLike, sample_rate: int) -> list[tuple[FloatArray, FloatArray]]:
    """Matching pieces of both signals, without those in which the reference is silent. Up to 20 s stay whole."""
    wanted, heard = as_signal(reference, "reference"), as_signal(degraded, "degraded signal")
    if not 8000 <= sample_rate <= 384_000:
        raise SignalError(f"Quality is scored at sample rates of 8 to 384 kHz, not at {sample_rate} Hz.")
    if len(wanted) <= _LONGEST_S * sample_rate:
        if len(heard) > len(wanted) + _PIECE_S * sample_rate:
            start = round((overall_delay_s(wanted, heard, sample_rate) - 1) * sample_rate)
            heard = excerpt(heard, max(start, 0), len(wanted) + 3 * sample_rate)
        return [(wanted, heard)]

    found = [
        (index + 0.5, d.delay_s)
        for index, d in enumerate(window_delays(wanted, heard, sample_rate))
        if d.delay_s is not None
    ]
    windows, delays_s = np.array(found or [(0, overall_delay_s(wanted, heard, sample_rate))]).T
    step = round(STEP_S * sample_rate)
    powers = block_powers(wanted, step)
    quiet = powers < 0.003 * powers.mean()
    cuts, piece = [0], round(_PIECE_S / STEP_S)
    while len(powers) - cuts[-1] > 1.5 * piece:  # in the longest pause near every 8 s
        first = cuts[-1] + piece * 3 // 4
        pauses = runs(quiet[first : first + piece // 2]) or [(0, piece // 2)]
        cuts.append(first + sum(max(pauses, key=lambda pause: pause[1] - pause[0])) // 2)
    bounds = np.array([*cuts, len(powers)]) * step
    shifted = np.rint(bounds + np.interp(bounds / sample_rate / WINDOW_S, windows, delays_s) * sample_rate).astype(int)
    return [
        (
            wanted[bounds[index] : bounds[index + 1]],
            excerpt(heard, shifted[index], max(shifted[index + 1] - shifted[index], step)),
        )
        for index in range(len(cuts))
        if not quiet[bounds[index] // step : bounds[index + 1] // step].all()
    ]
