"""Decibels over frequency: weightings, corrections and masks."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .signal import FloatArray, SignalError

Points = Sequence[tuple[float, float]]
"""Pairs of Hz and dB, by rising frequency."""
Weighting = Literal["A", "psophometric", "none"]

FLOOR_DB = -150.0
"""Digital silence reads this, which is below what 24 bits can hold."""


@dataclass(frozen=True)
class Table:
    """Figures from a standard. `standing` says whether they were read there."""

    points: Points
    source: str
    standing: str


@cache
def tables() -> dict[str, Table]:
    stored = json.loads(Path(__file__).with_name("tables.json").read_text(encoding="utf-8"))
    return {
        name: Table(tuple(zip(entry["hz"], entry["db"], strict=True)), entry["source"], entry["standing"])
        for name, entry in stored.items()
    }


def to_db(power: ArrayLike) -> FloatArray:
    return 10 * np.log10(np.maximum(np.asarray(power, float), 10 ** (FLOOR_DB / 10)))


def interpolated(points: Points, frequencies_hz: ArrayLike, outside: float | None = None) -> FloatArray:
    """Straight lines over log frequency (TS 26.132 8.4.0). The end values hold beyond the ends, or else `outside`."""
    known_hz, values_db = np.array(points or [(1, 0)], float).T
    return np.interp(np.log(np.maximum(frequencies_hz, 1e-3)), np.log(known_hz), values_db, outside, outside)


def weighting_db(weighting: Weighting, frequencies_hz: FloatArray) -> FloatArray:
    """A-weighting is IEC 61672's formula. The psophometric one is 0 dB at 800 Hz (ITU-T O.41)."""
    if weighting == "psophometric":
        return interpolated(tables()[weighting].points, frequencies_hz)
    if weighting == "none":
        return np.zeros(len(frequencies_hz))
    if weighting != "A":
        raise SignalError(f'"{weighting}" is not a weighting. Choose from A, psophometric, none.')
    squares = np.square(frequencies_hz, dtype=float)
    poles = [squares + corner_hz**2 for corner_hz in (20.6, 107.7, 737.9, 12194.0)]
    return to_db(12194.0**4 * squares**4 / (poles[0] ** 2 * poles[1] * poles[2] * poles[3] ** 2)) + 2.0


def fit_between(
    values: FloatArray, lower: FloatArray, upper: FloatArray, floating: bool, against_lower: FloatArray | None = None
) -> tuple[float, float]:
    """The least distance to a bound, negative outside, and the shift of the bounds for which it holds.

    A bound of NaN is none. Floating bounds move together to where the values have the most room, which has no end if
    one of them binds nothing. `against_lower` takes the place of `values` for the lower bound.
    """
    rooms = upper - values, (values if against_lower is None else against_lower) - lower
    above, below = (float(np.min(room[~np.isnan(room)], initial=np.inf)) for room in rooms)
    if not floating or min(above, below) == -np.inf:
        return min(above, below), 0.0
    return (above + below) / 2, (below - above) / 2 if np.isfinite(above + below) else 0.0
