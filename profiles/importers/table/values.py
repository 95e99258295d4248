"""The numbers of a column whose cells may carry their unit, as in "45 ms"."""

import re

from ...columns import Column, to_numbers
from .names import UNITS_S, unit_of

_WITH_UNIT = re.compile(r"(<?) ?([0-9][0-9.,e+-]{0,30}) ?([mnuµμ]?s)")


def numbers_and_unit(column: Column, source: str) -> tuple[list[float | None], str | None]:
    """None for a cell that is no number. If cells have units, all are given in the first. "<1 ms" counts as half."""
    found = [_WITH_UNIT.fullmatch(cell) if cell.endswith("s") else None for _, cell in column]
    unit = next((unit_of(match[3]) for match in found if match), None)
    if unit is None:
        return to_numbers(column, source), None
    bare = [(line, match[2] if match else cell) for (line, cell), match in zip(column, found, strict=True)]
    numbers = to_numbers(bare, source)
    for index, (number, match) in enumerate(zip(numbers, found, strict=True)):
        if match and number is not None:
            numbers[index] = number * UNITS_S[unit_of(match[3]) or unit] / UNITS_S[unit] / (2 if match[1] else 1)
    return numbers, unit
