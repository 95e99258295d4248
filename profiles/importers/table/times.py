"""A table's times: their column and their unit."""

import contextlib

import numpy as np

from ...profile import FloatArray, ProfileError
from ...text import TextError
from ..probes import listed
from . import names
from .choices import TableChoices
from .dates import moments_s
from .layout import LogTable
from .values import numbers_and_unit, refuse_thousands

_SECONDS_PER_DAY = 86400
_SAME_SPAN_S = 1.5
# A spreadsheet counts days from 1900. As seconds, these steps would be under a millisecond.
_SPREADSHEET_DAYS, _LONGEST_STEP_OF_DAYS = (36_000, 73_000), 0.0009


def time_column(table: LogTable, delay_at: int, choices: TableChoices, source: str, notes: list[str]) -> int | None:
    """None if no column's name says time. The sending time is preferred, and the time of arrival comes last."""
    if choices.time_column:
        return table.find(choices.time_column, f"{source}: name the column of times with time_column")
    named = [at for at, name in enumerate(table.header) if at != delay_at and names.says_time(name)]
    if len(named) <= 1:
        return named[0] if named else None
    running = {}
    for at in named:
        with contextlib.suppress(ProfileError, TextError):
            if _runs_on(times_s := times_in(table, at, choices.time_unit, source, [])):
                running[at] = times_s
    # A column named "sent" may count the probes.
    running = {at: times_s for at, times_s in running.items() if not table.is_counting(at)} or running
    if not running:
        return named[0]
    ranks = {at: names.says_sending(table.name(at)) - names.says_receiving(table.name(at)) for at in running}
    best = [at for at in running if ranks[at] == max(ranks.values())]
    spans_s = [np.ptp(running[at]) for at in best]
    if np.ptp(spans_s) > _SAME_SPAN_S + 0.01 * min(spans_s):
        raise ProfileError(
            f"{source}: several columns may be the time. Choose one with time_column: {listed(map(table.name, best))}."
        )
    chosen = max(best, key=lambda at: len(np.unique(running[at])))  # of two that agree, the finer
    if len(best) > 1 or ranks[chosen] <= 0:
        others = listed(table.name(at) for at in named if at != chosen)
        notes.append(f"{table.name(chosen)} is guessed to be the time, rather than {others}. If not, give time_column.")
    return chosen


def times_in(table: LogTable, at: int, unit: str | None, source: str, notes: list[str]) -> FloatArray:
    """The column as seconds. It holds numbers, or dates and times."""
    column = table.column(at)
    numbers, own_unit = numbers_and_unit(column, source)
    found = moments_s([cell for _, cell in column]) if numbers[0] is None else numbers
    for (number, cell), time in zip(column, found, strict=True):
        if time is None or not abs(time) < 1e20:
            raise ProfileError(
                f'{source}, line {number}: "{cell[:40]}" is not a time. '
                "Give a number, or a date and time as in 2024-08-09T12:30:00.5."
            )
    times = np.array(found, float)
    if numbers[0] is None:
        return times + _SECONDS_PER_DAY * np.cumsum(np.diff(times, prepend=times[0]) < -_SECONDS_PER_DAY / 2)
    unit = own_unit or unit or names.unit_of(table.name(at)) or unix_unit(times[0])
    if unit not in (None, "s"):
        refuse_thousands(column, is_fine_unit=True, source=source)
    if unit is None:
        step = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
        if abs(step) > 1.001:
            raise ProfileError(
                f"{source}: the times step by {step:g}, in no stated unit. Give time_unit: s, ms, us or ns."
            )
        if _SPREADSHEET_DAYS[0] < times[0] < _SPREADSHEET_DAYS[1] and np.ptp(times) < _LONGEST_STEP_OF_DAYS * (
            len(times) - 1
        ):
            notes.append(f"{table.name(at)} is guessed to count days, as in a spreadsheet. If not, give time_unit.")
            return np.round((times - times.min()) * _SECONDS_PER_DAY, 3)
        notes.append(f"{table.name(at)} is guessed to be the time in seconds. If not, give time_unit or interval_ms.")
    return (times - times.min()) * names.UNITS_S[unit or "s"]


def unix_unit(time: float) -> str | None:
    """Unix time shows its unit by its size."""
    return next((name for name, size_s in names.UNITS_S.items() if 9e8 < time * size_s < 4e9), None)


def _runs_on(times_s: FloatArray) -> bool:
    """A clock goes one way, as a duration does not. A bare date stands still."""
    steps_s = np.diff(times_s)
    is_one_way = abs(steps_s.sum()) > 0.5 * np.abs(steps_s).sum()
    return is_one_way and not np.all(steps_s % _SECONDS_PER_DAY == 0)
