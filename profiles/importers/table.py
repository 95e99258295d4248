"""Delay logs as tables: one row per probe, with its sending time and its delay."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import zip_longest

import numpy as np

from ..columns import Cells, Column, split_cells, to_numbers
from ..profile import FloatArray, ProfileError
from ..text import COMMENT, LOSS_WORDS, NUMBER, Rows

_UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_UNIT = re.compile(r"(?:^|[\W_])(s|sec|secs|seconds|ms|msec|[uµμ]s|usec|ns)[\W_]*$", re.IGNORECASE)
_DELAY_NAME = re.compile(r"delay|latency|rtt|owd|round.?trip|ping", re.IGNORECASE)
_ROUND_TRIP_NAME = re.compile(r"rtt|round.?trip|ping", re.IGNORECASE)
_TIME_NAME = re.compile(r"time|stamp|date|sent|^(t|ts)($|[\W_])", re.IGNORECASE)
_SECONDS_PER_DAY = 86400


@dataclass(frozen=True)
class Columns:
    """A column is a name from the header, or a number from 1. What is None is found from the header."""

    time: str | None = None
    delay: str | None = None
    time_unit: str | None = None
    delay_unit: str | None = None
    interval_s: float | None = None


def _split(rows: Rows) -> tuple[list[str], Cells, str | None]:
    """The header if there is one, the rows below it, and the separator. Titles above are passed over."""
    last = COMMENT.sub("", rows[-1][1]) if re.match(r"[-+.0-9\s]*#", rows[-1][1]) else rows[-1][1]
    header_like = [*[text for _, text in rows[:20] if _DELAY_NAME.search(text)][-1:], last]
    separator = next((mark for mark in "\t;," if all(mark in text for text in header_like)), None)
    table = split_cells(rows, separator)
    first = next((index for index, (_, cells) in enumerate(table) if _is_data(cells)), len(table))
    header = table[first - 1][1] if first else []
    if first > 1 and any(_UNIT.match(cell) for cell in header) and not any(map(_DELAY_NAME.search, header)):
        names = zip_longest(table[first - 2][1], header, fillvalue="")  # a row of units under the names
        header = [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in names]
    return header, table[first:], separator


def _is_data(cells: list[str]) -> bool:
    numeric = sum(bool(re.match(r"[+-]?\.?[0-9]", cell)) for cell in cells)
    return numeric > 0 and (numeric >= len(cells) / 3 or bool(re.match("[0-9]", cells[0])))


def looks_like_table(rows: Rows) -> bool:
    """More columns than a profile has, or a column of times."""
    header, data, _ = _split(rows[:200])
    if len(data) < 2:
        return False
    if np.median([len(list(filter(None, cells))) for _, cells in data]) > 2:
        return True
    if (
        len(header) >= 2
        and all(len(cells) >= 2 for _, cells in data)
        and any(_TIME_NAME.search(name) for name in header)
    ):
        return True
    firsts = [float(cells[0]) for _, cells in data if len(cells) == 2 and NUMBER.fullmatch(cells[0])]
    return len(firsts) == len(data) >= 10 and bool(np.all(np.diff(firsts) > 0))


def read_table(rows: Rows, source: str, columns: Columns) -> tuple[FloatArray, FloatArray, str, bool]:
    """Sending times in s, delays in ms (NaN if lost), the delay column's name, and whether it says round trip."""
    header, data, separator = _split(rows)
    if not data:
        raise ProfileError(f"{source}: no rows of numbers.")
    width = max(len(header), len(data[0][1]))
    guess = next(
        (index for index, name in enumerate(header) if _DELAY_NAME.search(name)),
        None if header or width > 2 else width - 1,
    )
    delay_at = _column(columns.delay, guess, header, width, f"{source}: name the column of delays with delay_column")
    delay_name = header[delay_at] if delay_at < len(header) else f"column {delay_at + 1}"
    for number, cells in data:
        # Without separators an empty cell shifts its neighbours, and with commas so does a decimal comma.
        if (separator is None and len(cells) != len(data[0][1])) or (separator == "," and any(cells[width:])):
            raise ProfileError(
                f"{source}, line {number}: {len(cells)} columns, where line {data[0][0]} has {len(data[0][1])}."
            )
    delays = _delays(_cells_at(data, delay_at), source)
    delays_ms = delays * 1000 * _UNITS_S[columns.delay_unit or _unit_of(delay_name) or "ms"]
    if np.isnan(delays_ms).all():
        raise ProfileError(f"{source}: {delay_name} holds no delay.")

    if columns.interval_s and not columns.time:
        times_s = np.arange(len(data)) * columns.interval_s
    else:
        guess = next(
            (i for i, name in enumerate(header) if i != delay_at and _TIME_NAME.search(name)),
            None if header or not delay_at else 0,
        )
        time_at = _column(
            columns.time,
            guess,
            header,
            width,
            f"{source}: give interval_ms, or name the column of times with time_column",
        )
        unit = columns.time_unit or _unit_of(header[time_at] if time_at < len(header) else "")
        times_s = _times_s(_cells_at(data, time_at), unit, source)
    return times_s, delays_ms, delay_name, bool(_ROUND_TRIP_NAME.search(delay_name))


def _column(given: str | None, guess: int | None, header: list[str], width: int, remedy: str) -> int:
    if given and given.isdecimal():
        guess = int(given) - 1 if 1 <= int(given) <= width else None
    elif given:
        names = [(name.lower(), re.sub(r"\s*[(\[].*", "", name.lower())) for name in header]
        guess = next((index for index, forms in enumerate(names) if given.lower() in forms), None)
    if guess is None:
        raise ProfileError(f"{remedy}. The columns are {', '.join(header[:20]) or f'numbered 1 to {width}'}.")
    return guess


def _unit_of(name: str) -> str | None:
    found = _UNIT.search(name)
    return {"s": "s", "m": "ms", "n": "ns"}.get(found[1][0].lower(), "us") if found else None


def _cells_at(data: Cells, index: int) -> Column:
    return [(number, cells[index] if index < len(cells) else "") for number, cells in data]


def _delays(column: Column, source: str) -> FloatArray:
    delays = to_numbers(column, source)
    for (number, cell), delay in zip(column, delays, strict=True):
        is_lost = delay == -1 or (delay is None and (cell in ("", "-", "*") or LOSS_WORDS.fullmatch(cell)))
        if not is_lost and (delay is None or not 0 <= delay < 1e15):
            raise ProfileError(
                f'{source}, line {number}: "{cell[:40]}" is not a delay. '
                "Give a number, or -1 or nothing for a lost probe."
            )
    return np.array([np.nan if delay in (None, -1) else delay for delay in delays])


def _times_s(column: Column, unit: str | None, source: str) -> FloatArray:
    numbers = to_numbers(column, source)
    found = [_moment_s(cell) for _, cell in column] if numbers[0] is None else numbers
    for (number, cell), time in zip(column, found, strict=True):
        if time is None or not abs(time) < 1e20:
            raise ProfileError(
                f'{source}, line {number}: "{cell[:40]}" is not a time. '
                "Give a number, or a date and time as in 2024-08-09T12:30:00.5."
            )
    times = np.array(found, float)
    if numbers[0] is None:
        return times + _SECONDS_PER_DAY * np.cumsum(np.diff(times, prepend=times[0]) < -_SECONDS_PER_DAY / 2)
    step = float(np.median(np.diff(times))) if len(times) > 1 else 1.0
    # Unix time shows its unit by its size, and steps of up to 1 can only be seconds.
    unit = unit or next(
        (name for name, size_s in _UNITS_S.items() if 9e8 < times[0] * size_s < 4e9), "s" if step <= 1.001 else None
    )
    if unit is None:
        raise ProfileError(f"{source}: the times step by {step:g}, in no stated unit. Give time_unit: s, ms, us or ns.")
    return (times - times.min()) * _UNITS_S[unit]


def _moment_s(cell: str) -> float | None:
    text = cell.replace(",", ".")
    try:
        moment = datetime.fromisoformat(f"2000-01-01T{text}" if re.match("[0-9]{2}:", text) else text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError:
        return None
