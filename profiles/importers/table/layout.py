"""Finds a table's header and rows, and tells a table from a profile."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import compress, zip_longest

import numpy as np

from ...columns import Cells, Column, split_cells
from ...profile import ProfileError
from ...text import COMMENT, NUMBER, Rows
from ..probes import listed
from .names import says_delay, says_index, says_sequence, says_time, unit_of


@dataclass(frozen=True)
class LogTable:
    """The header, which is empty if there is none, and the rows below it with their line numbers.

    `repeated_headers` are the lines on which the header stood again, as it does where files were joined.
    """

    header: list[str]
    data: Cells
    repeated_headers: tuple[int, ...] = ()

    @property
    def width(self) -> int:
        return max(len(self.header), len(self.data[0][1]))

    def name(self, index: int) -> str:
        return self.header[index] if index < len(self.header) and self.header[index] else f"column {index + 1}"

    def column(self, index: int) -> Column:
        return [(number, cells[index] if index < len(cells) else "") for number, cells in self.data]

    def cells(self, index: int) -> list[str]:
        return [cell for _, cell in self.column(index)]

    def only(self, is_kept: Iterable[bool]) -> "LogTable":
        return replace(self, data=list(compress(self.data, is_kept)))

    def is_counting(self, index: int) -> bool:
        """Whether the column begins 0, 1, 2 or 1, 2, 3, and has no unit."""
        firsts = [cell for _, cell in self.column(index)[:3]]
        return firsts in (["0", "1", "2"], ["1", "2", "3"]) and not unit_of(self.name(index))

    def find(self, given: str, remedy: str) -> int:
        """The column that the user gave by its name, with or without a unit in brackets, or by its number from 1."""
        if given.isdecimal() and 1 <= int(given[:9]) <= self.width:
            return int(given[:9]) - 1
        for index, name in enumerate(self.header):
            if given.lower() in (name.lower(), re.split(r"[(\[]", name.lower())[0].rstrip()):
                return index
        raise self.asking(remedy)

    def asking(self, remedy: str) -> ProfileError:
        return ProfileError(f"{remedy}. The columns are {listed(self.header) or f'numbered 1 to {self.width}'}.")


def looks_like_table(rows: Rows) -> bool:
    """More columns than a profile has, or a column of times or of rising numbers."""
    table = _with_header(split_cells(rows[:200], _separator(rows[:200])))
    header, data = table.header, table.data
    if len(data) < 2:
        return False
    if np.median([len(list(filter(None, cells))) for _, cells in data]) > 2:
        return True
    if (
        len(header) >= 2
        and all(len(cells) >= 2 for _, cells in data)
        and any(says_time(name) or says_sequence(name) or (name and says_index(name)) for name in header)
    ):
        return True
    # A profile's second column is a duplicate's delay, which few frames have.
    firsts = [float(cells[0]) for _, cells in data if NUMBER.fullmatch(cells[0])]
    if len(firsts) < len(data) or sum(any(cells[1:]) for _, cells in data) <= len(data) / 2:
        return False
    is_index = len(firsts) >= 3 and firsts[0] in (0, 1) and np.all(np.diff(firsts) == 1)
    return bool(is_index or (len(firsts) >= 10 and np.all(np.diff(firsts) > 0)))


def table_of_text(rows: Rows, source: str) -> LogTable:
    separator = _separator(rows)
    table = _with_header(split_cells(rows, separator))
    for number, cells in table.data:
        first_number, first_cells = table.data[0]
        # Without separators an empty cell shifts its neighbours, and with commas so does a decimal comma.
        if (separator is None and len(cells) != len(first_cells)) or (separator == "," and any(cells[table.width :])):
            raise ProfileError(
                f"{source}, line {number}: {len(cells)} columns, where line {first_number} has {len(first_cells)}."
            )
    if table.data and not table.header and not any(cell for _, cells in table.data for cell in cells[2:]):
        return LogTable([], [(number, cells[:2]) for number, cells in table.data])  # a separator may end each row
    return table


def table_of_cells(rows: Cells) -> LogTable:
    """A sheet's table may begin in any column."""
    table = _with_header([(number, _trimmed(cells)) for number, cells in rows])
    lines = [table.header, *(cells for _, cells in table.data)]
    margin = min((next(at for at, cell in enumerate(cells) if cell) for cells in lines if cells), default=0)
    return replace(table, header=table.header[margin:], data=[(number, cells[margin:]) for number, cells in table.data])


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(at for at, cell in enumerate(cells) if cell) + 1]


def _separator(rows: Rows) -> str | None:
    last = COMMENT.sub("", rows[-1][1]) if re.match(r"[-+.0-9\s]*#", rows[-1][1]) else rows[-1][1]
    header_like = [*[text for _, text in rows[:20] if says_delay(text)][-1:], last]
    return next((mark for mark in "\t;," if all(mark in text for text in header_like)), None)


def _with_header(rows: Cells) -> LogTable:
    """Titles above the header are passed over, even those with a date or another number in them."""
    first = next((index for index, (_, cells) in enumerate(rows) if _is_data(cells)), len(rows))
    if not any(says_delay(cell) for _, cells in rows[max(first - 2, 0) : first] for cell in cells):
        later = (at + 1 for at in range(first, min(len(rows) - 1, 20)) if _is_header(rows[at][1], rows[at + 1][1]))
        first = next(later, first)
    header = rows[first - 1][1] if first else []
    if first > 1 and any(map(_is_unit, header)) and not any(map(says_delay, header)):
        names = zip_longest(rows[first - 2][1], header, fillvalue="")  # a row of units under the names
        header = [f"{name} ({unit.strip('()[]')})" if unit else name for name, unit in names]
    width = sum(map(bool, rows[first][1])) if first < len(rows) else 0
    is_title = width == 2 and sum(map(bool, header)) == 1 and bool(header[0]) and not says_delay(header[0])
    is_named = any(says_delay(name) or says_time(name) for name in header)  # a first row of "lost" is no header
    above = [cells for _, cells in rows[:first][-20:]] if is_named else []
    repeats = tuple(number for number, cells in rows[first:] if cells in above)
    return LogTable([] if is_title else header, [row for row in rows[first:] if row[1] not in above], repeats)


def _is_data(cells: list[str]) -> bool:
    numeric = sum(bool(re.match(r"[+-]?\.?[0-9]", cell)) for cell in cells)
    return numeric > 0 and (numeric >= len(cells) / 3 or bool(re.match("[0-9]", next(filter(None, cells)))))


def _is_header(cells: list[str], below: list[str]) -> bool:
    return len(cells) > 1 and any(map(says_delay, cells)) and not _is_data(cells) and _is_data(below)


def _is_unit(cell: str) -> bool:
    return cell.strip("()[]").isalpha() and unit_of(cell) is not None
