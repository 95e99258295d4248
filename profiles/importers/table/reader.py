"""From a table to its probes."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ...columns import to_numbers
from ...profile import FRAME_MS, FloatArray, ProfileError
from ...text import TextError
from ..probes import ProbeLog, chosen_host, counted
from . import names
from .choices import TableChoices
from .delays import delay_column, read_delays_ms
from .gaps import IntArray, places_by_number, places_by_time, with_missing_rows
from .layout import LogTable
from .times import read_times_s, times_in, unix_unit


@dataclass(frozen=True)
class _Numbering:
    name: str
    numbers: IntArray


def read_table(table: LogTable, source: str, choices: TableChoices) -> ProbeLog:
    if not table.data:
        raise ProfileError(f"{source}: no rows of numbers.")
    notes: list[str] = []
    table = _of_one_host(table, choices.host, source)
    delay_at = delay_column(table, choices.delay_column, source, notes)
    delays_ms = read_delays_ms(table, delay_at, choices, source, notes)
    times_s = None
    if choices.time_column or not choices.interval_s:
        times_s = read_times_s(table, delay_at, choices, source, notes)
    numbering = _numbering(table, delay_at, times_s, choices, source)
    if not numbering and (unread := next(filter(names.says_sequence, table.header), None)):
        notes.append(f"The column {unread} does not give each row a whole number, so it shows no losses.")
    if times_s is None and not choices.interval_s and not numbering and table.width > 1:
        if table.header or not delay_at:
            raise table.asking(f"{source}: give interval_ms, or name the column of times with time_column")
        times_s = times_in(table, 0, choices.time_unit, source, notes)

    places = None
    if numbering and choices.gaps_are_lost is not False:
        places = places_by_number(numbering.numbers, times_s, notes)
        if missing := int(places.max()) + 1 - len(np.unique(places)):
            notes.append(f"The gaps in {numbering.name} are taken as {counted(missing, 'lost probe')}.")
    if times_s is None:
        interval_s = choices.interval_s or _guess_interval_s(table, numbering, notes)
        times_s = (np.arange(len(delays_ms)) if places is None else places) * interval_s
    elif (spread_s := _spread(times_s, notes)) is not None:
        times_s = spread_s
    elif places is None or choices.gaps_are_lost:
        times_s, delays_ms = _in_order(places, times_s, delays_ms, source)
        places = places_by_time(times_s, bool(np.isnan(delays_ms).any()), choices.gaps_are_lost, notes)
    if places is not None:
        times_s, delays_ms = with_missing_rows(places, times_s, delays_ms, source)
    name = table.name(delay_at)
    return ProbeLog(times_s, delays_ms, f"Delay log, {name}", names.says_round_trip(name), tuple(notes))


def _of_one_host(table: LogTable, wanted: str | None, source: str) -> LogTable:
    """Rows that take turns between hosts are several logs. A host that changes now and then is still one."""
    for at in (at for at, name in enumerate(table.header) if names.says_host(name)):
        hosts = [cell for _, cell in table.column(at)]
        named = list(filter(None, hosts))
        if wanted or sum(a != b for a, b in pairwise(named)) > len(named) / 4:
            chosen = chosen_host(named, wanted, source)
            return LogTable(table.header, [row for row, host in zip(table.data, hosts, strict=True) if host == chosen])
    chosen_host([], wanted, source)
    return table


def _numbering(
    table: LogTable, delay_at: int, times_s: FloatArray | None, choices: TableChoices, source: str
) -> _Numbering | None:
    """The column that counts the probes. Beside times, a mere index is passed over: it may count the rows."""
    columns = [at for at, name in enumerate(table.header) if names.says_sequence(name)]
    if times_s is None:
        columns += [at for at, name in enumerate(table.header) if names.says_index(name)]
        if not table.header and not choices.time_unit:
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


def _spread(times_s: FloatArray, notes: list[str]) -> FloatArray | None:
    """Where the clock is coarser than the probes, those of each tick are spread over it. None if it is not."""
    ticks_s, which, counts = np.unique(times_s, return_inverse=True, return_counts=True)
    if len(ticks_s) < 2 or len(ticks_s) > len(times_s) / 2:
        return None
    tick_s = float(np.median(np.diff(ticks_s)))
    ranks = np.argsort(np.argsort(which, kind="stable")) - (np.cumsum(counts) - counts)[which]
    notes.append(f"Several rows share each time, and are guessed to be spread evenly over its {tick_s:.3g} s.")
    return times_s + tick_s * ranks / counts[which]
