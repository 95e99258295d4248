"""Tells a clock's skew from steps in a network's delay.

Jitter only adds delay, so both show in the floor: the least delay of each second.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]

_WINDOW_S = 1.0
_FEWEST_WINDOWS, _SHORTEST_LEVEL = 6, 5
_SMALLEST_STEP_S = 0.002
_GREATEST_ERROR_PPM, _GREATEST_SKEW_PPM = 20.0, 2000.0


@dataclass(frozen=True)
class DelayStep:
    time_s: float
    size_ms: float


@dataclass(frozen=True)
class Drift:
    """Skew is positive when delay grows."""

    skew_ppm: float | None
    error_ppm: float | None
    steps: tuple[DelayStep, ...]
    reason: str | None = None

    @property
    def sure_slope(self) -> float:
        """The skew as a fraction where it stands clear of its error, and otherwise 0."""
        is_sure = self.skew_ppm is not None and abs(self.skew_ppm) > max(4 * (self.error_ppm or 0), 0.05)
        return (self.skew_ppm or 0) * 1e-6 if is_sure else 0.0


def block_starts(times_s: Floats, length_s: float) -> NDArray[np.intp]:
    """The place of the first of `times_s`, which do not fall, in each block of time that has any."""
    return np.flatnonzero(np.diff(np.floor(times_s / length_s), prepend=-np.inf))


def find_drift(times_s: Floats, delays_s: Floats, bridges_s: Floats | None = None) -> Drift:
    """Takes packets in the order of their sending times. No slope is drawn across one of `bridges_s`."""
    firsts = block_starts(times_s, _WINDOW_S)
    if len(firsts) < _FEWEST_WINDOWS:
        return Drift(None, None, (), f"skew needs at least {_FEWEST_WINDOWS} s of packets")
    floor_s = np.minimum.reduceat(delays_s, firsts)
    is_least = delays_s == np.repeat(floor_s, np.diff(firsts, append=len(times_s)))
    at_s = np.maximum.reduceat(np.where(is_least, times_s, -np.inf), firsts)
    rough = float(np.median(np.diff(floor_s) / np.maximum(np.diff(at_s), 1e-3))) if np.ptp(floor_s) else 0.0
    scatter_s = 1.4826 * float(np.median(np.abs(np.diff(floor_s) - rough * np.diff(at_s))))

    # A running median passes over congestion that goes away again, and leaves a lasting step sharp.
    levels_s = np.median(
        sliding_window_view(np.pad(floor_s, _SHORTEST_LEVEL - 1, "reflect"), 2 * _SHORTEST_LEVEL - 1), axis=1
    )
    threshold_s = max(_SMALLEST_STEP_S, 3 * scatter_s)
    is_edge = np.abs(np.diff(levels_s)) > threshold_s + 1e-3 * np.maximum(np.diff(at_s) - 2 * _WINDOW_S, 0)
    stretches = np.concatenate([[0], np.cumsum(is_edge)])
    if bridges_s is not None:
        stretches += np.searchsorted(np.sort(bridges_s), at_s, "right")
    usable = np.abs(floor_s - levels_s) <= threshold_s
    slope, error = _common_slope(at_s[usable], floor_s[usable], stretches[usable])
    reason = None
    if not error * 1e6 <= _GREATEST_ERROR_PPM or abs(slope) * 1e6 > _GREATEST_SKEW_PPM:
        slope, reason = 0.0, "the network's delay varies too much to show the clock"

    lasting = [s for s in np.split(np.arange(len(at_s)), np.flatnonzero(is_edge) + 1) if len(s) >= _SHORTEST_LEVEL - 1]
    flat_s, steps = floor_s - slope * at_s, []
    for before, after in pairwise(lasting):
        size_s = float(np.median(flat_s[after[:10]]) - np.median(flat_s[before[-10:]]))
        if abs(size_s) > threshold_s:
            steps.append(DelayStep(round(float(times_s[firsts[after[0]]]), 2), round(1000 * size_s, 2)))
    return Drift(None, None, tuple(steps), reason) if reason else Drift(1e6 * slope, 1e6 * error, tuple(steps))


def _common_slope(times_s: Floats, values_s: Floats, stretches: NDArray[np.int64]) -> tuple[float, float]:
    """One slope through stretches that each have their own offset, and its standard error."""
    _, groups, counts = np.unique(stretches, return_inverse=True, return_counts=True)
    freedom = len(times_s) - len(counts) - 1
    times_s, values_s = (x - (np.bincount(groups, x) / counts)[groups] for x in (times_s, values_s))
    spread = float(times_s @ times_s)
    if freedom < 3 or not spread:
        return 0.0, np.inf
    slope = float(times_s @ values_s) / spread
    return slope, float(np.sqrt(np.sum((values_s - slope * times_s) ** 2) / freedom / spread))
