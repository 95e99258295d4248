"""Puts audio that was read from a pipe or a sound card on the host's clock.

A read can come late but never early, so the audio's clock is the lower envelope of the reads' time stamps.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from numpy.typing import NDArray

from .signal import FloatArray

_LONGEST_HICCUP_S = 2.0
_SMALLEST_GAP_S = 0.0015
_WINDOW_S = 0.5
_WANDER_PER_SCATTER = 2.5
_LEAST_WANDER_S = 0.0002  # a host's wake-up time can drift by this much so smoothly that it leaves no scatter
_LATE_S = (0.005, 0.02, 0.08)  # each is tried, so that a few long waits are not lost among many short ones
_BY_CHANCE = 1e-3

REACTION_S = 0.003
"""How soon after a packet's arrival a program that waited for it writes its audio."""


@dataclass(frozen=True)
class LaidOut:
    """Audio on the host's clock, from time 0."""

    samples: FloatArray
    host_rate: float
    """Samples per second of the host's clock."""
    error_ms: float
    """How far the earliest reads lie from the fitted clock (the 90th percentile)."""
    gaps: int
    """How often the audio broke off."""
    lateness_s: FloatArray
    """How long after its place in `samples` each read came."""


def apparent_rate(positions: NDArray[np.int64], stamps_s: FloatArray) -> float | None:
    """The usual number of samples per second, with no regard to gaps."""
    apart = max(1, min(10, len(positions) // 4))
    if len(positions) <= apart:
        return None
    return 1 / float(np.median((stamps_s[apart:] - stamps_s[:-apart]) / (positions[apart:] - positions[:-apart])))


def lay_out(
    samples: FloatArray, sample_rate: int, positions: NDArray[np.int64], stamps_s: FloatArray, end_s: float
) -> LaidOut:
    """Lays out the audio from time 0 to `end_s`. Sample `positions[i]` played no later than `stamps_s[i]`.

    Where the envelope steps up for good, the output broke off, and the gap becomes silence.
    """
    nominal_s = positions / sample_rate
    lateness_s = stamps_s - nominal_s
    reads = max(1, round(_LONGEST_HICCUP_S * len(positions) / max(nominal_s[-1], _LONGEST_HICCUP_S)))
    # An opening takes out what rises and comes back, and leaves steps where they are.
    padded_s = np.pad(lateness_s, (0, reads), "symmetric")
    floor_s = scipy.ndimage.grey_opening(padded_s, reads, mode="nearest")[: len(positions)]
    stretches = np.concatenate([[0], np.cumsum(np.abs(np.diff(floor_s)) > _SMALLEST_GAP_S)])

    windows = np.flatnonzero(np.diff(nominal_s // _WINDOW_S, prepend=-1) + np.diff(stretches, prepend=0))
    earliest = _least_late(lateness_s, np.split(np.arange(len(positions)), windows[1:]))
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
            if start > 0 and first > _WINDOW_S * host_rate and last - first > 2 * len(samples) / len(positions):
                gaps += 1
    behind_s = lateness_s - slope * nominal_s - offsets_s[stretches]
    return LaidOut(placed, host_rate, 1000 * error_s, gaps, behind_s)


def least_clock_error_ppm(duration_s: float) -> float:
    """The smallest error that `steady_clock` can state after watching for this long."""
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
    earliest = _least_late(lateness_s, windows)
    times_s = nominal_s[earliest]
    slope = _common_slope(times_s, lateness_s[earliest], np.zeros_like(earliest))
    offsets_s = lateness_s[earliest] - slope * times_s
    scatter_s = float(np.quantile(np.abs(offsets_s - np.median(offsets_s)), 0.9))
    error_ppm = 1e6 * _WANDER_PER_SCATTER * scatter_s / (nominal_s[-1] / 2)
    return 1e6 * slope, max(error_ppm, least_clock_error_ppm(nominal_s[-1]))


def writes_after_held_packets(
    stamps_s: FloatArray, lateness_s: FloatArray, arrivals_s: FloatArray, delays_s: FloatArray
) -> int:
    """How many blocks were written late because the network had held their packet. 0 if chance explains them.

    The first two arrays have an entry for each block, and the others one for each packet that arrived. Such a block
    comes just after a packet that was delayed by at least as much as the block is late. A busy host makes blocks late
    too, but it knows nothing of the network's delays.
    """
    if len(arrivals_s) < 2:
        return 0
    held_s = delays_s - delays_s.min()
    # Of a run of blocks that catch up, only the first says when the wait ended.
    is_late = (lateness_s > _LATE_S[0]) & (np.diff(lateness_s, prepend=0) > 0)
    is_late &= (stamps_s >= arrivals_s.min()) & (stamps_s <= arrivals_s.max() + REACTION_S)
    late_s = lateness_s[is_late]
    follows = np.zeros(len(late_s), bool)
    chances = np.zeros(len(late_s))
    for index, stamp_s in enumerate(stamps_s[is_late]):
        causes_s = np.sort(arrivals_s[held_s >= late_s[index] - REACTION_S])
        follows[index] = np.any((causes_s <= stamp_s) & (stamp_s < causes_s + REACTION_S))
        covered_s = np.minimum(np.diff(causes_s, append=np.inf), REACTION_S).sum()
        chances[index] = covered_s / (np.ptp(arrivals_s) + REACTION_S)
    for least_s in _LATE_S:
        found = int(follows[late_s > least_s].sum())
        expected = chances[late_s > least_s].sum()
        if found > 3 * expected and scipy.special.pdtrc(found - 1, expected) < _BY_CHANCE:
            return found
    return 0


def _least_late(lateness_s: FloatArray, windows: list[NDArray[np.int64]]) -> NDArray[np.int64]:
    """The index of the read in each window that came soonest after its audio."""
    return np.array([indices[np.argmin(lateness_s[indices])] for indices in windows])


def _common_slope(times_s: FloatArray, values_s: FloatArray, groups: NDArray[np.int64]) -> float:
    """The median slope between points of one stretch, at the widest spacing that gives enough of them."""
    apart = max(1, int(np.bincount(groups).max()) // 2)
    same = groups[apart:] == groups[:-apart]
    slopes = (values_s[apart:] - values_s[:-apart])[same] / (times_s[apart:] - times_s[:-apart])[same]
    return float(np.median(slopes)) if slopes.size else 0.0
