"""Dates and times of day, as ISO 8601 or as a spreadsheet or PowerShell writes them in any country."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

_LOCAL = re.compile(
    r"(?:([0-9]{1,4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,4})[ T.]{1,2})?"
    r"([0-9]{1,2})(:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,9})?)?)\s?([AP]M)?",
    re.IGNORECASE,
)
_MINUTES = re.compile(r"([0-5]?[0-9]):([0-5][0-9](?:[.,][0-9]{1,9})?)")


def moments_s(cells: Sequence[str]) -> list[float | None]:
    """Each cell as Unix time, or None. Of day first and month first, the right one gives the shorter log."""
    if within_hours_s := _minutes_and_seconds_s(cells):
        return [*within_hours_s]
    readings = [[_moment_s(cell.replace(",", "."), is_day_first=True) for cell in cells]]
    if _LOCAL.fullmatch(cells[0].replace(",", ".")):
        readings.append([_moment_s(cell.replace(",", "."), is_day_first=False) for cell in cells])
    return min(readings, key=_faults_and_span)


def _minutes_and_seconds_s(cells: Sequence[str]) -> list[float]:
    """Excel saves a time with fractions as "59:30.0", without its hour. Empty if the cells may be hours and minutes."""
    found = [match for cell in cells if (match := _MINUTES.fullmatch(cell))]
    if len(found) < len(cells) or all(int(match[1]) <= 24 and match[2].isdigit() for match in found):
        return []
    times_s = np.array([60 * int(match[1]) + float(match[2].replace(",", ".")) for match in found])
    return list(times_s + 3600 * np.cumsum(np.diff(times_s, prepend=times_s[0]) < -1800))


def _faults_and_span(reading: list[float | None]) -> tuple[int, float]:
    known = [moment_s for moment_s in reading if moment_s is not None]
    return len(reading) - len(known), max(known, default=0) - min(known, default=0)


def _moment_s(text: str, is_day_first: bool) -> float | None:
    if local := _LOCAL.fullmatch(text):
        text = _as_iso(local, is_day_first)
    elif re.match("[0-9]{2}:", text):  # a time of day with its zone
        text = f"2000-01-01T{text}"
    try:
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except ValueError:
        return None


def _as_iso(local: re.Match[str], is_day_first: bool) -> str:
    first, second, third, hour, rest, half = local.groups()
    if first is None:
        year, month, day = "2000", "1", "1"
    elif len(first) == 4:
        year, month, day = first, second, third
    else:
        year = f"20{third}" if len(third) == 2 else third
        month, day = (second, first) if is_day_first else (first, second)
    hours = int(hour) % 12 + (12 if half.upper() == "PM" else 0) if half else int(hour)
    return f"{year}-{month:0>2}-{day:0>2}T{hours:02}{rest}"
