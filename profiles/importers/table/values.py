"""The numbers of a column whose cells may carry their unit, as in "45 ms"."""

import re

from ...columns import Column, to_numbers
from ...profile import ProfileError
from .names import UNITS_S, unit_of

_WITH_UNIT = re.compile(r"(<?) ?([0-9][0-9.,e+-]{0,30}) ?([mnuµμ]?s)?")
_MAY_BE_THOUSANDS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")


def numbers_and_unit(column: Column, source: str) -> tuple[list[float | None], str | None]:
    """None for a cell that is no number. If cells have units, all are given in the first. "<1 ms" counts as half."""
    found = [_WITH_UNIT.fullmatch(cell) if cell.endswith("s") or "<" in cell else None for _, cell in column]
    unit = next((unit_of(match[3]) for match in found if match and match[3]), None)
    if not any(found):
        return to_numbers(column, source), None
    bare = [(line, match[2] if match else cell) for (line, cell), match in zip(column, found, strict=True)]
    numbers = to_numbers(bare, source)
    for index, (number, match) in enumerate(zip(numbers, found, strict=True)):
        if match and number is not None:
            if unit and match[3]:
                number = number * UNITS_S[unit_of(match[3]) or unit] / UNITS_S[unit]
            numbers[index] = number / (2 if match[1] else 1)
    return numbers, unit


def refuse_thousands(column: Column, is_fine_unit: bool, source: str) -> None:
    """Refuses a column whose marks would be read as decimal, though each may as well stand after the thousands.

    That is likely among whole numbers, and for a comma in a unit so fine that it needs no decimals.
    """
    numeric = [(line, cell) for line, cell in column if cell[:1].isdigit()]
    marked = [(line, cell) for line, cell in numeric if not cell.isdigit()]
    if not marked or not all(_MAY_BE_THOUSANDS.fullmatch(cell) for _, cell in marked):
        return
    line, cell = marked[0]
    if len(marked) < len(numeric) / 2 or (is_fine_unit and "," in cell):
        raise ProfileError(
            f'{source}, line {line}: the {"comma" if "," in cell else "point"} in "{cell}" is ambiguous. '
            "Write no thousands separators, and any decimals with a point in every row."
        )
