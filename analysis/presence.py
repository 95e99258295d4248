"""Where a recording holds its reference, and where it has stopped, fallen silent or not yet begun."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage

from .signal import FloatArray, block_powers, runs

_STEP_S, _STEADY_STEP_S = 0.1, 0.02
_EDGES_HZ = 100 * 2.0 ** np.arange(9)
# A block is judged if it should come this near to the loudest ones. It is gone if it is this far under its due.
_JUDGED_DB, _GONE_DB = 25.0, 12.0
_FEWEST_BLOCKS = 3


def _octave_powers(signal: FloatArray, sample_rate: int) -> FloatArray:
    """One row for each block."""
    size = round(_STEP_S * sample_rate)
    firsts = np.searchsorted(fft.rfftfreq(size, 1 / sample_rate), _EDGES_HZ[sample_rate > 2.2 * _EDGES_HZ])
    blocks = signal[: len(signal) // size * size].reshape(-1, size) * np.hanning(size).astype(np.float32)
    return np.add.reduceat(np.abs(fft.rfft(blocks)) ** 2, firsts, axis=1).astype(float)


def _missing_blocks(reference: FloatArray, heard: FloatArray, sample_rate: int, slack_s: float) -> NDArray[np.bool_]:
    played, recorded = _octave_powers(reference, sample_rate), _octave_powers(heard, sample_rate)
    # The gain of each octave, from its loudest blocks: those that came through, however few they are.
    is_loud = played >= np.percentile(played, 80, axis=0)
    gains = np.nanpercentile(np.where(is_loud, recorded / (played + 1e-30), np.nan), 75, axis=0)
    # An octave that the reference hardly has would give the noise's gain.
    gains[played.sum(axis=0) < 1e-4 * played.sum()] = 0
    expected = played @ gains
    is_judged = expected > np.percentile(expected, 95) * 10 ** (-_JUDGED_DB / 10)
    powers = recorded @ (gains > 0)
    nearby = ndimage.maximum_filter1d(powers, 2 * round(slack_s / _STEP_S + 0.3) + 1)
    is_gone = is_judged & (nearby < expected * 10 ** (-_GONE_DB / 10))
    is_there = is_judged & (powers > expected / 2) & (expected > np.percentile(expected, 95) / 10)
    # Between two loud blocks that came through, all is missing once enough of it is: noise may hide the rest.
    is_missing = np.zeros(len(played), bool)
    for start, end in runs(~is_there):
        is_missing[max(start - 1, 0) : end + 1] |= is_gone[start:end].sum() >= _FEWEST_BLOCKS
    return is_missing


def held_share(
    reference: FloatArray, heard: FloatArray, sample_rate: int, slack_s: float = 0.0
) -> tuple[FloatArray | None, float]:
    """A smooth window over what the aligned recording holds, and the seconds that it lacks. None if it lacks nothing.

    Gaps of a few packets are the device's behaviour, and do not count. Nor does speech that comes up to `slack_s`
    early or late, as after a jitter buffer's jump.
    """
    if len(reference) < _FEWEST_BLOCKS * _STEP_S * sample_rate:
        return None, 0.0
    is_missing = _missing_blocks(reference, heard, sample_rate, slack_s)
    if not is_missing.any():
        return None, 0.0
    missing_s = round(is_missing.sum() * _STEP_S, 1)
    return smooth_window(~is_missing, round(_STEP_S * sample_rate), len(reference)), missing_s


def smooth_window(is_inside: NDArray[np.bool_], step: int, length: int) -> FloatArray:
    """1 in the blocks of `step` samples that are inside, 0 in the others, and no edge between them."""
    return np.sin(np.pi / 2 * np.interp(np.arange(length) / step - 0.5, np.arange(len(is_inside)), is_inside)) ** 2


def longest_sound(signal: FloatArray, sample_rate: int, under_db: float) -> slice:
    """The longest stretch in which a steady sound never falls this far under its usual level."""
    size = round(_STEADY_STEP_S * sample_rate)
    powers = block_powers(signal, size)
    stretches = runs(powers > np.percentile(powers, 90) * 10 ** (-under_db / 10)) if powers.size else []
    first, last = max(stretches, key=lambda run: run[1] - run[0], default=(0, len(powers)))
    # The blocks at a stretch's ends hold a part of the silence.
    return slice((first + 1) * size if first else 0, (last - 1) * size if last < len(powers) else len(signal))
