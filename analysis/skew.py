"""Clock skew from delay over time (TS 26.132 Annex D)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .delay import WINDOW_S, window_delays
from .signal import FloatArray, as_signal, resample

TWO_STEP_ABOVE_PPM = 50.0

_GREATEST_SKEW_PPM = 500.0
_SMALLEST_JUMP_S = 0.0002
_GREATEST_ERROR_PPM = 5.0  # the accuracy that TS 26.132 5.3 asks of a clock


@dataclass(frozen=True)
class Skew:
    """What `clock_skew` found. `jumps` counts the buffer jumps that were cut out.

    `skew_ppm` is positive when delay grows, and None, with a `reason`, where it cannot be told.
    """

    skew_ppm: float | None
    standard_error_ppm: float | None = None
    jumps: int = 0
    reason: str | None = None


def skew_from_delays(delays_s: Sequence[float | None], step_s: float = WINDOW_S) -> Skew:
    """The slope of delay over time, with buffer jumps cut out.

    Departures from Annex D, none of which changes the result for a clean ramp:
    - Jumps may come at any step, the first and last too, and delays may be missing.
    - A jump is a step that differs from the usual step, by the Annex's threshold or, where the delays are
      steadier than that, by six times their scatter. Adaptive buffers move by less than the Annex's 2 ms.
    - The stretches between jumps share one slope and each has its own offset. The Annex joins them end to end,
      which turns the noise of their end points into slope. A lone spike is a stretch of one and has no weight,
      so no median filter is needed.
    """
    times_s = np.array([index * step_s for index, delay_s in enumerate(delays_s) if delay_s is not None])
    values_s = np.array([delay_s for delay_s in delays_s if delay_s is not None])
    if len(values_s) < 3:
        return Skew(None, reason="skew needs a delay in at least three windows")
    stretches = _stretches(times_s, values_s, step_s)
    jumps, freedom = int(stretches[-1]), len(values_s) - int(stretches[-1]) - 2
    if freedom < 1 or jumps > len(values_s) / 2:
        return Skew(None, None, jumps, "the delay jumps too often to show a clock")
    counts = np.bincount(stretches)
    times_s = times_s - (np.bincount(stretches, times_s) / counts)[stretches]
    values_s = values_s - (np.bincount(stretches, values_s) / counts)[stretches]
    slope = times_s @ values_s / (times_s @ times_s)
    error_ppm = 1e6 * float(np.sqrt(np.sum((values_s - slope * times_s) ** 2) / freedom / (times_s @ times_s)))
    if error_ppm > _GREATEST_ERROR_PPM:
        return Skew(None, error_ppm, jumps, f"the delays scatter too much: the error would be {error_ppm:.0f} ppm")
    if abs(slope) > 4e-6 * _GREATEST_SKEW_PPM:
        return Skew(None, error_ppm, jumps, "the delay changes too fast for a clock")
    return Skew(1e6 * float(slope), error_ppm, jumps)


def _stretches(times_s: FloatArray, delays_s: FloatArray, step_s: float) -> NDArray[np.int64]:
    """Numbers each delay by the count of jumps before it."""
    steps_s, intervals_s = np.diff(delays_s), np.diff(times_s)
    rates = steps_s / intervals_s
    plausible = rates[np.abs(rates) <= _GREATEST_SKEW_PPM * 1e-6]
    surprises_s = np.abs(steps_s - np.median(plausible if plausible.size else rates) * intervals_s)
    annex_threshold_s = np.clip(_GREATEST_SKEW_PPM * 1e-6 * step_s, 0.001, 0.004)
    threshold_s = np.clip(6 * 1.4826 * np.median(surprises_s), _SMALLEST_JUMP_S, annex_threshold_s)
    return np.concatenate([[0], np.cumsum(surprises_s > threshold_s)])


def clock_skew(reference: ArrayLike, recording: ArrayLike, sample_rate: int) -> Skew:
    """The skew of a recording against its reference, from the delay in each 4 s window.

    Skew smears each window's correlation peak. So, as in Annex D's two-step method, the first estimate is taken
    out, here by resampling the recording, and what remains is added to it.

    Args:
        reference: What was played. Skew needs a delay in at least three windows.
        recording: What was heard. It may start at any time.
        sample_rate: Of both signals, in Hz.

    Returns:
        The skew in ppm, positive when delay grows, with its standard error. Where it cannot be told, None and a
        reason.

    Raises:
        SignalError: The reference is silent, or shorter than 0.1 s.

    Example:
        >>> import numpy as np
        >>> played = np.random.default_rng(0).normal(0, 0.1, 16 * 8000)
        >>> import soxr
        >>> heard = soxr.resample(played, 8000, 8000 * (1 + 50e-6))  # from a clock that is 50 ppm slow
        >>> round(clock_skew(played, heard, 8000).skew_ppm)
        50
    """
    recording = as_signal(recording, "recording")
    delays = window_delays(reference, recording, sample_rate)
    steps_s = np.diff([np.nan if delay.delay_s is None else delay.delay_s for delay in delays]) / WINDOW_S
    coarse_ppm = skew_from_delays([delay.delay_s for delay in delays]).skew_ppm
    if coarse_ppm is None:  # the smearing itself can scatter the delays of a short recording
        usable = steps_s[np.abs(steps_s) < 2e-6 * _GREATEST_SKEW_PPM]
        coarse_ppm = 1e6 * float(np.median(usable)) if usable.size else 0.0
    for _ in range(2):
        trimmed = resample(recording, sample_rate * (1 + coarse_ppm * 1e-6), sample_rate)
        fine = skew_from_delays([delay.delay_s for delay in window_delays(reference, trimmed, sample_rate)])
        if fine.skew_ppm is None:
            return fine
        coarse_ppm = combined_ppm(coarse_ppm, fine.skew_ppm)
        if abs(fine.skew_ppm) < 1:
            break
    return Skew(coarse_ppm, fine.standard_error_ppm, fine.jumps)


def combined_ppm(trim_ppm: float, remaining_ppm: float) -> float:
    """The whole skew, given what remains after a clock was trimmed."""
    return trim_ppm + remaining_ppm + trim_ppm * remaining_ppm * 1e-6
