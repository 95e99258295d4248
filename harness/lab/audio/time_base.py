"""Puts audio that was read from a pipe or a sound card on the host's clock.

A read can come late but never early, so the audio's clock is the lower envelope of the reads' time stamps.
"""

import numpy as np
import scipy
from numpy.typing import NDArray

from ....analysis.signal import FloatArray
from .port import DeviceOutput, Track

_LONGEST_HICCUP_S = 2.0
_SMALLEST_GAP_S = 0.0015
_WINDOW_S = 0.5
_WANDER_PER_SCATTER = 2.5
_LEAST_WANDER_S = 0.0002  # a host's wake-up time can drift by this much so smoothly that it leaves no scatter


def apparent_rate(positions: NDArray[np.int64], stamps_s: FloatArray) -> float | None:
    """The usual number of samples per second, with no regard to gaps."""
    apart = max(1, min(10, len(positions) // 4))
    if len(positions) <= apart:
        return None
    return 1 / float(np.median((stamps_s[apart:] - stamps_s[:-apart]) / (positions[apart:] - positions[:-apart])))


def place(
    samples: FloatArray, sample_rate: int, positions: NDArray[np.int64], stamps_s: FloatArray, end_s: float
) -> DeviceOutput:
    """Lays out the audio from time 0 to `end_s`. Sample `positions[i]` played no later than `stamps_s[i]`.

    Where the envelope steps up for good, the output broke off, and the gap becomes silence.
    """
    nominal_s = positions / sample_rate
    lateness_s = stamps_s - nominal_s
    reads = max(1, round(_LONGEST_HICCUP_S * len(positions) / max(nominal_s[-1], _LONGEST_HICCUP_S)))
    # An opening takes out what rises and comes back, and leaves steps where they are.
    floor_s = scipy.ndimage.grey_opening(np.pad(lateness_s, (0, reads), "symmetric"), reads, mode="nearest")[
        : len(positions)
    ]
    stretches = np.concatenate([[0], np.cumsum(np.abs(np.diff(floor_s)) > _SMALLEST_GAP_S)])

    windows = np.flatnonzero(np.diff(nominal_s // _WINDOW_S, prepend=-1) + np.diff(stretches, prepend=0))
    earliest = np.array(
        [indices[np.argmin(lateness_s[indices])] for indices in np.split(np.arange(len(positions)), windows[1:])]
    )
    times_s, values_s, groups = nominal_s[earliest], lateness_s[earliest], stretches[earliest]
    slope = _common_slope(times_s, values_s, groups)
    offsets_s = np.array([np.median((values_s - slope * times_s)[groups == group]) for group in range(groups[-1] + 1)])
    error_s = float(np.quantile(np.abs(values_s - slope * times_s - offsets_s[groups]), 0.9))

    host_rate = sample_rate / (1 + slope)
    placed = np.zeros(round(end_s * host_rate), np.float32)
    starts = [0, *positions[np.flatnonzero(np.diff(stretches)) + 1].tolist()]
    gaps = 0
    for start, end, offset_s in zip(starts, [*starts[1:], len(samples)], offsets_s.tolist(), strict=True):
        shift = round(offset_s * host_rate)
        first, last = max(start + shift, 0), min(end + shift, len(placed))
        if first < last:
            placed[first:last] = samples[first - shift : last - shift]
            gaps += start > 0 and first > _WINDOW_S * host_rate and last - first > 2 * len(samples) / len(positions)
    behind_s = lateness_s - slope * nominal_s - offsets_s[stretches]
    return DeviceOutput(Track(placed, host_rate), None, 1000 * error_s, gaps, writes=(stamps_s, behind_s))


def least_clock_error_ppm(duration_s: float) -> float:
    return 1e6 * _LEAST_WANDER_S / (duration_s / 2)


def steady_clock(sample_rate: int, positions: NDArray[np.int64], stamps_s: FloatArray) -> tuple[float, float]:
    """How slow the audio's clock is, and how far that may be off, both in ppm. The audio must have no gap.

    The slope compares the two halves of the time. Whatever moves the stamps of one half against the other's passes
    for a rate. A step leaves the stamps nearly half its size from the line, and the error is scaled to cover that.
    A sound server that hands over large batches can make them climb by 1 ms a second and fall back every 10 s, which
    shows as scatter only if the time is longer than that.
    """
    nominal_s = (positions - positions[0]) / sample_rate
    lateness_s = stamps_s - nominal_s
    windows = np.array_split(np.arange(len(positions)), max(2, round(nominal_s[-1] / _WINDOW_S)))
    earliest = np.array([indices[np.argmin(lateness_s[indices])] for indices in windows])
    times_s = nominal_s[earliest]
    slope = _common_slope(times_s, lateness_s[earliest], np.zeros_like(earliest))
    offsets_s = lateness_s[earliest] - slope * times_s
    scatter_s = float(np.quantile(np.abs(offsets_s - np.median(offsets_s)), 0.9))
    error_ppm = 1e6 * _WANDER_PER_SCATTER * scatter_s / (nominal_s[-1] / 2)
    return 1e6 * slope, max(error_ppm, least_clock_error_ppm(nominal_s[-1]))


def _common_slope(times_s: FloatArray, values_s: FloatArray, groups: NDArray[np.int64]) -> float:
    """The median slope between points of one stretch, at the widest spacing that gives enough of them."""
    apart = max(1, int(np.bincount(groups).max()) // 2)
    same = groups[apart:] == groups[:-apart]
    slopes = (values_s[apart:] - values_s[:-apart])[same] / (times_s[apart:] - times_s[:-apart])[same]
    return float(np.median(slopes)) if slopes.size else 0.0
