"""From a table to its probes."""

from dataclasses import dataclass

import numpy as np

from ...columns import to_numbers
from ...profile import FRAME_MS, FloatArray, ProfileError
from ...text import TextError
from ..probes import ProbeLog, counted, lost_count
from . import names
from .choices import TableChoices
from .delays import delay_column, read_delays_ms, rows_with_probes
from .gaps import IntArray, places_by_number, places_by_time, with_missing_rows
from .layout import LogTable
from .sending import filled, sending_times_s, spread
from .series import of_one_direction, of_one_host, refuse_overlaps
from .times import time_column, unix_unit
from .totals import check_totals


@dataclass(frozen=True)
class _Numbering:
    name: str
    numbers: IntArray


def read_table(table: LogTable, source: str, choices: TableChoices) -> ProbeLog:
    if not table.data:
        raise ProfileError(f"{source}: no rows of numbers.")
    notes: list[str] = []
    table = of_one_direction(of_one_host(table, choices.host, source), choices.direction, source)
    delay_at = delay_column(table, choices.delay_column, source, notes)
    table = rows_with_probes(table, delay_at, choices.gaps_are_lost, notes)
    delays_ms = read_delays_ms(table, delay_at, choices, source, notes)
    replies = table.only(~np.isnan(delays_ms))
    time_at = None
    if choices.time_column or not choices.interval_s:
        time_at = time_column(table, delay_at, choices, source, notes)
    numbering = _numbering(table, delay_at, time_at is not None, choices, source)
    if time_at is None and not choices.interval_s and not numbering and table.width > 1:
        if table.header or not delay_at:
            raise table.asking(f"{source}: give interval_ms, or name the column of times with time_column")
        time_at = 0
    times_s = None
    if time_at is not None:
        times_s = sending_times_s(table, time_at, delays_ms, choices.time_unit, source, notes)
        refuse_overlaps(table, filled(times_s, None), source)
    if not numbering and (unread := next(filter(names.says_sequence, table.header), None)):
        notes.append(f"The column {unread} does not give each row a whole number, so it shows no losses.")
    times_s, delays_ms = _all_probes(table, numbering, times_s, delays_ms, choices, source, notes)
    check_totals(replies, lost_count(delays_ms), bool(choices.delay_column), source, notes)
    name = table.name(delay_at)
    return ProbeLog(times_s, delays_ms, f"Delay log, {name}", names.says_round_trip(name), tuple(notes))


def _all_probes(
    table: LogTable,
    numbering: _Numbering | None,
    times_s: FloatArray | None,
    delays_ms: FloatArray,
    choices: TableChoices,
    source: str,
    notes: list[str],
) -> tuple[FloatArray, FloatArray]:
    """The times and delays of the rows, and of the lost probes that have none."""
    places = None
    if numbering and choices.gaps_are_lost is not False:
        places = places_by_number(numbering.numbers, None if times_s is None else filled(times_s, None), notes)
        if missing := int(places.max()) + 1 - len(np.unique(places)):
            notes.append(f"The gaps in {numbering.name} are taken as {counted(missing, 'lost probe')}.")
    if times_s is not None:
        times_s = filled(times_s, places)
    if times_s is None:
        interval_s = choices.interval_s or _guess_interval_s(table, numbering, notes)
        times_s = (np.arange(len(delays_ms)) if places is None else places) * interval_s
    elif (spread_s := spread(times_s, notes)) is not None:
        times_s = spread_s
    elif places is None or choices.gaps_are_lost:
        times_s, delays_ms = _in_order(places, times_s, delays_ms, source)
        places = places_by_time(times_s, bool(np.isnan(delays_ms).any()), choices.gaps_are_lost, notes)
    return (times_s, delays_ms) if places is None else with_missing_rows(places, times_s, delays_ms, source)


def _numbering(
    table: LogTable, delay_at: int, has_times: bool, choices: TableChoices, source: str
) -> _Numbering | None:
    """The column that counts the probes. Beside times, a mere index is passed over: it may count the rows."""
    columns = [at for at, name in enumerate(table.header) if names.says_sequence(name)]
    if not has_times:
        columns += [at for at, name in enumerate(table.header) if names.says_index(name)]
        # An index is not written with decimals.
        if not table.header and not choices.time_unit and all(map(str.isdigit, table.cells(0))):
            columns.append(0)
    for at in columns:
        if at != delay_at and (numbers := _whole_numbers(table, at, source)) is not None:
            steps = np.diff(numbers)
            if names.says_sequence(table.name(at)) and np.sum(steps != 0) >= len(steps) / 3:
                return _Numbering(table.name(at), numbers)
            if np.sum(steps == 1) >= len(steps) / 2 and not unix_unit(numbers[0]):
                return _Numbering(table.name(at), numbers)
    return None


def _whole_numbers(table: LogTable, at: int, source: str) -> IntArray | None:
    try:
        numbers = to_numbers(table.column(at), source)
    except TextError:
        return None
    is_whole = all(number is not None and 0 <= number < 2**40 and number.is_integer() for number in numbers)
    return np.array(numbers, np.int64) if is_whole and len(numbers) > 1 else None


def _guess_interval_s(table: LogTable, numbering: _Numbering | None, notes: list[str]) -> float:
    reason = f"Its {numbering.name} is taken as an index, and the" if numbering else "It has no times, and the"
    remedy = "interval_ms" if table.header or not numbering else "interval_ms, or time_unit if it is a time"
    notes.append(f"{reason} interval is guessed to be {FRAME_MS:g} ms. If not, give {remedy}.")
    return FRAME_MS / 1000


def _in_order(
    places: IntArray | None, times_s: FloatArray, delays_ms: FloatArray, source: str
) -> tuple[FloatArray, FloatArray]:
    if places is not None:
        times_s, delays_ms = with_missing_rows(places, times_s, delays_ms, source)
    order = np.argsort(times_s, kind="stable")
    return times_s[order], delays_ms[order]
