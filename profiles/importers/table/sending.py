"""When a table's probes were sent, also if it gives the times at which they arrived."""

import numpy as np

from ...profile import FloatArray, ProfileError
from ..probes import rounded
from . import names
from .gaps import IntArray
from .layout import LogTable
from .times import times_in

_FEWEST_ROWS_OF_A_BEAT = 20
_FINEST_SHIFT_S = 1e-4


def sending_times_s(
    table: LogTable, at: int, delays_ms: FloatArray, unit: str | None, source: str, notes: list[str]
) -> FloatArray:
    """A column of arrivals is known by its name or its beat. It gives NaN for a lost probe, which never arrived."""
    name, arrived = table.name(at), ~np.isnan(delays_ms)
    is_named_arrival = names.says_receiving(name) and not names.says_sending(name)
    times_s = times_in(table.only(arrived) if is_named_arrival else table, at, unit, source, notes)
    if len(times_s) > 1 and not np.ptp(times_s):
        raise ProfileError(
            f'{source}: {name} is "{table.cells(at)[0][:40]}" in every row, so it gives no times. '
            "Give interval_ms instead, or name another column with time_column."
        )
    arrivals_s = times_s if is_named_arrival else times_s[arrived]
    delays_s = delays_ms[arrived] / 1000
    if is_named_arrival:
        notes.append(f"{name} is taken as the time of arrival, so each probe was sent its delay earlier.")
    elif not names.says_sending(name) and _follows_delays(arrivals_s, delays_s):
        notes.append(
            f"{name} is guessed to be the time of arrival, since it moves with the delays. If not, name it send_time."
        )
    else:
        return times_s
    sent_s = np.full(len(delays_ms), np.nan)
    if np.any(arrivals_s % 1):
        sent_s[arrived] = arrivals_s - delays_s
    elif np.ptp(delays_s) < 1:  # whole seconds are too coarse to show these delays
        sent_s[arrived] = arrivals_s
    else:
        spread_s = spread(arrivals_s, notes)
        sent_s[arrived] = (arrivals_s if spread_s is None else spread_s) - delays_s
    return sent_s


def filled(times_s: FloatArray, places: IntArray | None) -> FloatArray:
    """A time that is NaN follows from the others, by each row's place among the probes or else in the table."""
    is_known = ~np.isnan(times_s)
    if is_known.all():
        return times_s
    places = np.arange(len(times_s)) if places is None else places
    known, firsts = np.unique(places[is_known], return_index=True)
    known_s = times_s[is_known][firsts]
    step_s = np.median(np.diff(known_s) / np.diff(known)) if len(known) > 1 else 0.0
    beyond_s = step_s * (places - np.clip(places, known[0], known[-1]))
    return np.where(is_known, times_s, np.interp(places, known, known_s) + beyond_s)


def spread(times_s: FloatArray, notes: list[str]) -> FloatArray | None:
    """Where the clock is coarser than the probes, those of each tick are spread over it. None if it is not."""
    ticks_s, which, counts = np.unique(times_s, return_inverse=True, return_counts=True)
    if len(ticks_s) < 2 or len(ticks_s) > len(times_s) / 2:
        return None
    tick_s = float(np.median(np.diff(ticks_s)))
    ranks = np.argsort(np.argsort(which, kind="stable")) - (np.cumsum(counts) - counts)[which]
    notes.append(f"Several rows share each time, and are guessed to be spread evenly over its {rounded(tick_s)} s.")
    return times_s + tick_s * ranks / counts[which]


def _follows_delays(times_s: FloatArray, delays_s: FloatArray) -> bool:
    """Whether the times keep a far steadier beat once the delays are taken off. Sending times would lose theirs."""
    if len(times_s) < _FEWEST_ROWS_OF_A_BEAT or not np.any(times_s % 1):  # whole seconds are too coarse to tell
        return False
    off_s = _off_beat_s(times_s)
    return off_s > _FINEST_SHIFT_S and _off_beat_s(times_s - delays_s) < off_s / 3


def _off_beat_s(times_s: FloatArray) -> float:
    """How far the steps are from whole beats, on average. A missing row makes no difference."""
    steps_s = np.diff(np.sort(times_s))
    if (beat_s := np.median(steps_s)) <= 0:
        return float(steps_s.mean())
    return float(np.abs(steps_s - beat_s * np.maximum(np.round(steps_s / beat_s), 1)).mean())
