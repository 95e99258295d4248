"""Tables of numbers as spreadsheets save them, in any locale."""

import csv
import re
from collections import Counter
from collections.abc import Sequence

from .text import COMMENT, NUMBER, Rows, TextError

Cells = list[tuple[int, list[str]]]
Column = Sequence[tuple[int, str]]

_GROUPED = {
    ".": re.compile(r"[+-]?[1-9][0-9]{0,2}([,'’ \xa0\u202f][0-9]{3})+(\.[0-9]*)?"),  # noqa: RUF001
    ",": re.compile(r"[+-]?[1-9][0-9]{0,2}([.'’ \xa0\u202f][0-9]{3})+(,[0-9]*)?"),  # noqa: RUF001
}
_MOST_LINES_IN_A_CELL = _MOST_MARKS = 20


def split_cells(rows: Rows, separator: str | None) -> Cells:
    """With no separator, at spaces. A `#` begins a comment unless the row would then lack columns."""
    if not separator:
        return [(number, re.sub(r" ([(\[])", r"\1", COMMENT.sub("", text)).split()) for number, text in rows]

    def split(text: str) -> list[str]:
        try:
            return [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True))]
        except csv.Error:  # a cell too long to be a number
            return [text]

    rows = _joined(rows, separator)
    table = [(number, split(text)) for number, text in rows]
    ((width, _),) = Counter(len(cells) for _, cells in table).most_common(1)
    for index, (number, text) in enumerate(rows):
        marks = [mark.start() for mark in re.finditer("#", text)][:_MOST_MARKS] if "#" in text else ()
        cut_off = (split(text[:at]) for at in marks if COMMENT.match(text, at))
        if cells := next((cells for cells in cut_off if len(cells) >= min(width, len(table[index][1]))), None):
            table[index] = number, cells
    return table


def _joined(rows: Rows, separator: str) -> Rows:
    """A quoted cell may hold line breaks."""
    joined, index = [], 0
    while index < len(rows):
        (number, text), index = rows[index], index + 1
        if text.count('"') % 2 and f'{separator}"' in separator + text:
            following = rows[index : index + _MOST_LINES_IN_A_CELL]
            count = next((at for at, (_, more) in enumerate(following, 1) if '"' in more), 0)
            # The closing quote ends a cell. Any other belongs to a row of its own.
            if count and re.match(f'(?:[^"]|"")*[^"{separator}]"({separator}|$)', f" {following[count - 1][1]}"):
                text, index = " ".join([text, *(more for _, more in following[:count])]), index + count
        joined.append((number, text))
    return joined


def to_numbers(column: Column, source: str) -> list[float | None]:
    """None for a cell that is not a number. The whole column decides which of point and comma marks decimals."""
    mark = _decimal_mark(column, source)

    def number(cell: str) -> float | None:
        if mark and not cell.isdigit() and _GROUPED[mark].fullmatch(cell):
            cell = re.sub(f"[^-0-9{mark}]", "", cell)
        return float(cell) if NUMBER.fullmatch(cell := cell.replace(",", ".")) else None

    return [number(cell) for _, cell in column]


def _decimal_mark(column: Column, source: str) -> str | None:
    """None if it has both."""
    commas = [(number, cell) for number, cell in column if re.fullmatch(r"[-+0-9.,\s'’eE]*,[0-9.eE+-]*", cell)]  # noqa: RUF001
    if not commas:
        return "."
    if not all(_GROUPED["."].fullmatch(cell) for _, cell in commas):
        return "," if all(_GROUPED[","].fullmatch(cell) for _, cell in column if "." in cell) else None
    if any("." in cell or cell.count(",") > 1 for _, cell in column):
        return "."
    if len(commas) < len(column) / 2:
        number, cell = commas[0]
        raise TextError(
            f'{source}, line {number}: the comma in "{cell}" is ambiguous. '
            "Write decimals with a point, and no thousands separators."
        )
    return ","
