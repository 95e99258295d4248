"""Interruption time (TR 26.954 Annex A)."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .curves import to_db
from .signal import FloatArray, SignalError, as_signal, block_powers, runs

INTERVAL_S = 67 / 48000

# The Annex's -34 dBov, against its signal at -16 dBm0.
_THRESHOLD_UNDER_SIGNAL_DB = 12.0
_FEWEST_INTERVALS = 3
_LONGEST_TAIL_S, _LATE_END_S = 1.0, 0.05
# Concealment fades, where noise stays level.
_FLOOR_STEP_S, _FLOOR_STEPS, _FLOOR_UNDER_DB, _FLOOR_SPREAD_DB = 0.01, 6, 5.0, 3.5


@dataclass(frozen=True)
class Interruption:
    """What `interruption` found.

    `start_s` is None if there is no gap. `gaps` counts the separate ones that `interruption_ms` spans.

    `interruption_ms` is None, with a `reason`, where noise hides the gap or the signal does not return.
    """

    interruption_ms: float | None
    start_s: float | None
    gaps: int
    threshold_dbov: float
    reason: str | None = None


def interval_samples(sample_rate: int) -> int:
    return math.ceil(INTERVAL_S * sample_rate - 1e-6)


def interval_peaks(signal: FloatArray, sample_rate: int) -> FloatArray:
    size = interval_samples(sample_rate)
    return np.abs(signal[: len(signal) // size * size]).reshape(-1, size).max(axis=1)


def interruption(
    recording: ArrayLike, sample_rate: int, *, threshold_dbov: float | None = None, duration_s: float | None = None
) -> Interruption:
    """The time from the first to the last interval of 1.4 ms whose peak is under the threshold (TR 26.954 Annex A).

    The threshold is by default 12 dB under the signal's level. Silence before the signal is no gap. Silence after it
    may be one that never ended. So there is no result if the signal is shorter than `duration_s`, or without that, if
    the silence lasts over 1 s or longer than the signal.

    Unlike in the Annex, the last interval's own length counts, and fewer than three low intervals in a row are no gap:
    noise has those by chance. The gap reaches as far as the intervals' RMS is under the threshold, whatever noise's
    peaks do.

    Args:
        recording: A signal that was played with no pauses.
        sample_rate: In Hz.
        threshold_dbov: The level under which the signal counts as gone.
        duration_s: For how long the signal was played.

    Returns:
        The interruption's length and start, and how many separate gaps it spans.

    Raises:
        SignalError: The recording is silent, or shorter than 0.1 s.

    Example:
        >>> import numpy as np
        >>> times_s = np.arange(16000) / 16000
        >>> tone = 0.1 * np.sin(2 * np.pi * 1000 * times_s)
        >>> tone[8000:8800] = 0
        >>> round(interruption(tone, 16000).interruption_ms, -1)
        50.0
    """
    signal = as_signal(recording, "recording")
    signal = signal - signal.mean()
    powers = block_powers(signal, round(0.02 * sample_rate))
    if len(powers) < 5 or not powers.any():
        raise SignalError("The recording is silent, or shorter than 0.1 s.")
    if threshold_dbov is not None:
        return _below(signal, sample_rate, threshold_dbov, duration_s)
    usual_dbov = float(to_db(np.median(powers[powers > 0.1 * np.percentile(powers, 98)])))
    found = _below(signal, sample_rate, usual_dbov - _THRESHOLD_UNDER_SIGNAL_DB, duration_s)
    if found.reason or (floor_dbov := _hiding_floor_dbov(signal, sample_rate, usual_dbov, found)) is None:
        return found
    reason = f"the signal gives way to a sound only {usual_dbov - floor_dbov:.0f} dB under it, whose peaks hide the gap"
    return Interruption(None, None, 0, found.threshold_dbov, reason)


def _hiding_floor_dbov(signal: FloatArray, sample_rate: int, usual_dbov: float, found: Interruption) -> float | None:
    """The level of a steady dip that reaches beyond the gap that was found."""
    levels_db = to_db(block_powers(signal, round(_FLOOR_STEP_S * sample_rate)))
    is_down = levels_db < usual_dbov - _FLOOR_UNDER_DB
    start_s = found.start_s or 0.0
    end_s = start_s + (found.interruption_ms or 0) / 1000
    for first, last in runs(is_down):
        for at in range(first, last - _FLOOR_STEPS + 1) if first and last < len(is_down) else ():
            dip_db = levels_db[at : at + _FLOOR_STEPS]
            is_inside = start_s <= (at + 1) * _FLOOR_STEP_S and (at + _FLOOR_STEPS - 1) * _FLOOR_STEP_S <= end_s
            if not is_inside and np.ptp(dip_db) < _FLOOR_SPREAD_DB and dip_db.mean() > found.threshold_dbov - 8:
                return float(dip_db.mean())
    return None


def _why_unfinished(start_s: float, end_s: float, length_s: float, duration_s: float | None) -> str | None:
    """If the signal, which is heard from `start_s` to `end_s` of a recording, may have broken off for good."""
    tail_s = length_s - end_s
    stopped = f"the signal stops at {end_s:.2f} s and does not return in the {tail_s:.2f} s that are left"
    if duration_s is not None:
        is_short = min(duration_s - (end_s - start_s), tail_s) > _LATE_END_S
        return f"{stopped}, though it was played for {duration_s:g} s" if is_short else None
    is_long = tail_s > min(_LONGEST_TAIL_S + _LATE_END_S, end_s - start_s)
    return f"{stopped}; if that is its own end, give its duration" if is_long else None


def _below(signal: FloatArray, sample_rate: int, threshold_dbov: float, duration_s: float | None) -> Interruption:
    is_low = interval_peaks(signal, sample_rate) < 10 ** (threshold_dbov / 20)
    # Short of a click in the silence around the signal.
    steady = [run for run in runs(~is_low) if run[1] - run[0] >= 5 * _FEWEST_INTERVALS]
    if not steady:
        raise SignalError(f"The recording never stays above the threshold of {threshold_dbov:.1f} dBov.")
    first, last = steady[0][0], steady[-1][1]
    step_s = interval_samples(sample_rate) / sample_rate
    if reason := _why_unfinished(step_s * first, step_s * last, step_s * len(is_low), duration_s):
        return Interruption(None, None, 0, threshold_dbov, reason)
    # Loud noise in a gap lifts single intervals over the threshold, which does not end it.
    clusters: list[list[tuple[int, int]]] = []
    for run in runs(is_low[first:last]):
        if not clusters or run[0] - clusters[-1][-1][1] >= _FEWEST_INTERVALS:
            clusters.append([])
        clusters[-1].append(run)
    gaps = [lows for lows in clusters if any(end - start >= _FEWEST_INTERVALS for start, end in lows)]
    if not gaps:
        return Interruption(0.0, None, 0, threshold_dbov)
    start, end = gaps[0][0][0], gaps[-1][-1][1]
    weak = runs(block_powers(signal, interval_samples(sample_rate))[first:last] < 10 ** (threshold_dbov / 10))
    start, end = (
        min([start, *(since for since, until in weak if since <= start < until)]),
        max([end, *(until for since, until in weak if since < end <= until)]),
    )
    return Interruption(1000 * step_s * (end - start), step_s * (first + start), len(gaps), threshold_dbov)
