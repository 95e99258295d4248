"""A run's results as one flat table, for `results.csv` and for pandas."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress

from ...scenarios import Result

Swept = Mapping[str, Mapping[str, str]]
"""The swept values, by the name of the device, codec or profile that has them."""

_KEYS = ("test", "condition", "path", "device", "codec", "seed", "verdict", "reason")


class FlatTable:
    """Has a row for each result, and a column for each swept parameter and each value that is one number."""

    def __init__(self, results: Sequence[Result], swept: Swept) -> None:
        self._swept = swept
        self._parameters = list(dict.fromkeys(name for values in swept.values() for name in values))
        names = (name for result in results for name, value in result.values.items() if not isinstance(value, list))
        self._values = list(dict.fromkeys(names))
        self.headings = [*_KEYS, *(f"sweep {name}" for name in self._parameters), *self._values]

    def cells(self, result: Result) -> list[object]:
        """The result's row, with None for what it lacks."""
        own: dict[str, object] = {}
        for key in (result.device, result.codec, result.condition):
            own |= {name: _as_number(text) for name, text in self._swept.get(key, {}).items()}
        numbers = {name: value for name, value in result.values.items() if not isinstance(value, list)}
        return [
            *(getattr(result, key) for key in _KEYS),
            *map(own.get, self._parameters),
            *map(numbers.get, self._values),
        ]

    def record(self, result: Result) -> dict[str, object]:
        """The result's row by heading, in the form from which pandas makes numeric columns."""
        cells = self.cells(result)
        cells[len(_KEYS) :] = map(_for_pandas, cells[len(_KEYS) :])
        return dict(zip(self.headings, cells, strict=True))


def _as_number(text: str) -> object:
    try:
        return float(text) if "." in text else int(text)
    except ValueError:
        return text


def _for_pandas(cell: object) -> object:
    """Neither a column of nothing but None is numeric, nor one with a swept value that was written as `1e-3`."""
    if isinstance(cell, str):
        with suppress(ValueError):
            return float(cell)
    return math.nan if cell is None else cell
