"""Puts audio that was read from a pipe or a sound card on the host's clock.

A read can come late but never early, so the audio's clock is the lower envelope of the reads' time stamps.
"""

import numpy as np
import scipy
from numpy.typing import NDArray

from ...analysis.signal import FloatArray
from .port import DeviceOutput, Track

_LONGEST_HICCUP_S = 2.0
_SMALLEST_GAP_S = 0.0015
_WINDOW_S = 0.5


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
    return DeviceOutput(Track(placed, host_rate), None, 1000 * error_s, gaps)


def _common_slope(times_s: FloatArray, values_s: FloatArray, groups: NDArray[np.int64]) -> float:
    """The median slope between points of one stretch, at the widest spacing that gives enough of them."""
    apart = max(1, int(np.bincount(groups).max()) // 2)
    same = groups[apart:] == groups[:-apart]
    slopes = (values_s[apart:] - values_s[:-apart])[same] / (times_s[apart:] - times_s[:-apart])[same]
    return float(np.median(slopes)) if slopes.size else 0.0
