"""Reads a table of decibels over frequency, as an artificial head's maker or a spreadsheet gives it."""

import re
from pathlib import Path

from ...profiles.columns import split_cells, to_numbers
from ...profiles.text import COMMENT, NUMBER, Rows, read_rows
from ..errors import InputError

_FREQUENCY = re.compile(r"freq|fréq|hz\b|^f$", re.IGNORECASE)
_DECIBELS = re.compile(r"(?<![a-z])db|gain|magnitude|correction", re.IGNORECASE)
# A cell that begins as a number does, or that would be a number but for a mistyped first character.
_IS_DATA = re.compile(r"[+-]?[.,]?[0-9]|.[0-9][0-9.,]*$")


def read_curve(path: Path) -> list[tuple[float, float]]:
    """Reads pairs of Hz and dB by rising frequency. Titles are passed over, and a header picks among more columns."""
    rows = read_rows(path)
    table = _split(rows) if rows else []
    first = next((index for index, (_, cells) in enumerate(table) if _is_data(cells)), len(table))
    data = table[first:]
    if not data:
        raise InputError(f"{path}: no rows of a frequency in Hz and a value in dB.")
    header = table[first - 1][1] if first else []
    named = _named_columns(header, len(data[0][1]))
    if named:
        chosen = [(number, [_cell(cells, at) for at in named]) for number, cells in data]
    else:
        chosen = [(number, list(filter(None, cells))) for number, cells in data]
    columns = [to_numbers([(number, _cell(cells, at)) for number, cells in chosen], str(path)) for at in (0, 1)]
    scale = 1000 if named and "khz" in header[named[0]].lower() else 1
    points: list[tuple[float, float]] = []
    for (number, cells), hz, db in zip(chosen, *columns, strict=True):
        where = f"{path}, line {number}"
        if hz is None or db is None or len(cells) != 2:
            advice = " With more columns, head one with Hz and one with dB." if len(cells) > 2 else ""
            line = dict(rows)[number][:40]
            raise InputError(f'{where}: "{line}" is not a frequency in Hz and a value in dB.{advice}')
        if re.fullmatch(r"[0-9]{1,2}[.,][0-9]{3}", cells[0]) and hz * scale < 25:
            raise InputError(f'{where}: "{cells[0]}" may have a thousands separator. Write the frequency without one.')
        if not (points[-1][0] if points else 0) < hz * scale <= 100_000 or abs(db) > 400:
            raise InputError(f"{where}: frequencies must rise, up to 100 kHz, with values within 400 dB.")
        points.append((hz * scale, db))
    return points


def _split(rows: Rows) -> list[tuple[int, list[str]]]:
    """The cells of each row, after its line's number. The last row shows what separates them."""
    last = COMMENT.sub("", rows[-1][1]).strip()
    if ";" in last:
        return split_cells(rows, ";")
    if "\t" in last:  # it may be aligned by hand, with tabs and spaces mixed
        table = split_cells(rows, "\t")
        return [(number, cells[0].split() if len(cells) == 1 else [*filter(None, cells)]) for number, cells in table]
    return split_cells(rows, None if re.search(r"[^\s,]\s+[-+0-9]", last) else ",")


def _cell(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _is_data(cells: list[str]) -> bool:
    """Whether a row holds numbers. A title may begin with a number too, but goes on with a word."""
    first, second = [*filter(None, cells), "", ""][:2]
    is_title = re.search(r"[^\W\d]{3}", first + second) and not (_IS_DATA.match(second) or NUMBER.fullmatch(first))
    return bool(_IS_DATA.match(first)) and not is_title


def _named_columns(header: list[str], width: int) -> tuple[int, int] | None:
    """The indices of the columns of frequencies and of decibels, if the header names just one of each."""
    frequencies = [index for index, name in enumerate(header) if _FREQUENCY.search(name)]
    values = [index for index, name in enumerate(header) if _DECIBELS.search(name) and index not in frequencies]
    return (frequencies[0], values[0]) if len(frequencies) == len(values) == 1 and len(header) == width else None
