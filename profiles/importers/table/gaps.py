"""Lost probes that a table has no row for, found from its sequence numbers or from the beat of its times."""

import numpy as np
from numpy.typing import NDArray

from ...profile import FloatArray
from ..probes import check_probe_count, counted, rounded

IntArray = NDArray[np.int64]

_WRAP = 65536
_FURTHEST_REORDERING = 100
_FEWEST_STEPS_OF_A_BEAT = 8
_BEAT_TOLERANCE = 0.15


def places_by_number(numbers: IntArray, times_s: FloatArray | None, notes: list[str]) -> IntArray:
    """Each row's place among all the probes sent, from 0. Rows may be in order of arrival, and may repeat.

    Numbers may wrap at 16 bits. Where they start anew, or leap further than the times allow, nothing was lost.
    """
    steps = np.diff(numbers)
    if numbers.max() < _WRAP:
        steps = np.where(np.abs(steps) > _WRAP - _WRAP // 8, steps - np.sign(steps) * _WRAP, steps)
    if (stride := int(np.gcd.reduce(steps))) > 1:
        notes.append(f"Its numbers step by {stride}, which is not taken as loss.")
        steps //= stride
    is_seen = np.ones(len(numbers) + 1, bool)
    is_seen[np.unique(np.cumsum([0, *steps]), return_index=True)[1]] = False
    is_anew = (steps < -_FURTHEST_REORDERING) | ((steps < 0) & is_seen[1:-1] & is_seen[2:])
    if times_s is not None and (steps == 1).any():
        spans_s = np.abs(np.diff(times_s))
        is_anew |= (steps > _FURTHEST_REORDERING) & (spans_s < 0.5 * steps * spans_s[steps == 1].mean())
    if is_anew.any():
        notes.append(f"Its numbers start anew in {counted(is_anew.sum(), 'place')}, which is not taken as loss.")
    parts = np.split(np.cumsum([0, *steps]), np.flatnonzero(is_anew) + 1)
    starts = np.cumsum([0, *(np.ptp(part) + 1 for part in parts[:-1])])
    return np.concatenate([part - part.min() + start for part, start in zip(parts, starts, strict=True)])


def places_by_time(times_s: FloatArray, has_losses: bool, are_lost: bool | None, notes: list[str]) -> IntArray | None:
    """Each row's place among all the probes sent, for rising times. None if there are no gaps to take as losses.

    Unless `are_lost` decides, that takes a steady beat, in a log that has no other way to show a loss.
    """
    steps_s = np.diff(times_s)
    if not len(steps_s) or (beat_s := float(np.quantile(steps_s, 0.5, method="lower"))) <= 0:
        return None
    beats = np.maximum(np.round(np.minimum(steps_s / beat_s, 1e12)), 1)
    if not (missing := int(np.sum(beats - 1))) or are_lost is False:
        return None
    is_steady = len(steps_s) >= _FEWEST_STEPS_OF_A_BEAT and _is_steady(steps_s, beats)
    # A loop that sleeps for a second, and writes whole seconds, skips one now and then.
    may_be_rounding = beat_s == 1 and beats.max() == 2 and np.all(steps_s % 1 == 0)
    if are_lost or (is_steady and not has_losses and not may_be_rounding and missing < len(times_s)):
        if not are_lost:
            notes.append(
                f"Its times step by {rounded(1000 * beat_s, 4)} ms but skip {counted(missing, 'probe')}, "
                "guessed to be lost. If none was sent then, give gaps_are_lost=false."
            )
        return np.cumsum([0, *beats]).astype(np.int64)
    if steps_s.max() < (2 - _BEAT_TOLERANCE) * beat_s:
        return None
    notes.append(
        f"Its times have {counted((beats > 1).sum(), 'gap')} of up to {rounded(steps_s.max())} s, not taken as loss. "
        "If lost probes have no row, give gaps_are_lost=true."
    )
    return None


def with_missing_rows(
    places: IntArray, times_s: FloatArray, delays_ms: FloatArray, source: str
) -> tuple[FloatArray, FloatArray]:
    """The times and delays of every place. One with no row is lost, and of several rows the fastest counts."""
    check_probe_count(count := int(places.max()) + 1, source)
    all_ms = np.full(count, np.nan)
    np.fmin.at(all_ms, places, delays_ms)
    taken, firsts = np.unique(places, return_index=True)
    return np.interp(np.arange(count), taken, times_s[firsts]), all_ms


def _is_steady(steps_s: FloatArray, beats: FloatArray) -> bool:
    """Whether nearly all steps, and nearly all gaps among them, are a whole number of beats."""
    beat_s = steps_s[beats == 1].mean()
    is_on_beat = np.abs(steps_s - beats * beat_s) <= beat_s * np.maximum(_BEAT_TOLERANCE, 0.01 * beats)
    return bool(is_on_beat.mean() >= 0.95 and is_on_beat[beats > 1].mean() >= 0.9)
