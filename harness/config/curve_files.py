"""Reads a table of decibels over frequency, as an artificial head's maker or a spreadsheet gives it."""

import re
from pathlib import Path

from ...profiles.columns import split_cells, to_numbers
from ...profiles.text import COMMENT, NUMBER, read_rows
from ..errors import InputError

_FREQUENCY = re.compile(r"freq|fréq|hz\b|^f$", re.IGNORECASE)
_DECIBELS = re.compile(r"(?<![a-z])db|gain|magnitude|correction", re.IGNORECASE)
# It begins as a number does, or is one but for a slip of the finger.
_IS_DATA = re.compile(r"[+-]?[.,]?[0-9]|.[0-9][0-9.,]*$")


def read_curve(path: Path) -> list[tuple[float, float]]:
    """Hz and dB, by rising frequency. Titles are passed over, and the header picks from more than two columns."""
    rows = read_rows(path)
    last = COMMENT.sub("", rows[-1][1]).strip() if rows else ""
    separator = ";" if ";" in last else "\t" if "\t" in last else None if re.search(r"[^\s,]\s+[-+0-9]", last) else ","
    table = split_cells(rows, separator) if rows else []
    if separator == "\t":  # aligned by hand, with tabs and spaces mixed
        table = [(number, cells[0].split() if len(cells) == 1 else [*filter(None, cells)]) for number, cells in table]
    first = next((index for index, (_, cells) in enumerate(table) if _is_data(cells)), len(table))
    if not (data := table[first:]):
        raise InputError(f"{path}: no rows of a frequency in Hz and a value in dB.")
    named = _named_columns(table[first - 1][1], len(data[0][1])) if first else None
    chosen = [
        (number, [(cells + [""] * at + [""])[at] for at in named] if named else [*filter(None, cells)])
        for number, cells in data
    ]
    columns = [to_numbers([(number, [*cells, "", ""][at]) for number, cells in chosen], str(path)) for at in (0, 1)]
    scale = 1000 if named and "khz" in table[first - 1][1][named[0]].lower() else 1
    points: list[tuple[float, float]] = []
    for (number, cells), hz, db in zip(chosen, *columns, strict=True):
        where = f"{path}, line {number}"
        if hz is None or db is None or len(cells) != 2:
            advice = " With more columns, head one with Hz and one with dB." * (len(cells) > 2)
            raise InputError(
                f'{where}: "{dict(rows)[number][:40]}" is not a frequency in Hz and a value in dB.{advice}'
            )
        if re.fullmatch(r"[0-9]{1,2}[.,][0-9]{3}", cells[0]) and hz * scale < 25:
            raise InputError(f'{where}: "{cells[0]}" may have a thousands separator. Write the frequency without one.')
        if not (points[-1][0] if points else 0) < hz * scale <= 100_000 or abs(db) > 400:
            raise InputError(f"{where}: frequencies must rise, up to 100 kHz, with values within 400 dB.")
        points.append((hz * scale, db))
    return points


def _is_data(cells: list[str]) -> bool:
    """A title may begin with a number too, but goes on with a word."""
    first, second = [*filter(None, cells), "", ""][:2]
    is_title = re.search(r"[^\W\d]{3}", first + second) and not (_IS_DATA.match(second) or NUMBER.fullmatch(first))
    return bool(_IS_DATA.match(first)) and not is_title


def _named_columns(header: list[str], width: int) -> tuple[int, int] | None:
    frequencies = [index for index, name in enumerate(header) if _FREQUENCY.search(name)]
    values = [index for index, name in enumerate(header) if _DECIBELS.search(name) and index not in frequencies]
    return (frequencies[0], values[0]) if len(frequencies) == len(values) == 1 and len(header) == width else None
