"""`results.csv`: a row for each result, and a column for each value that is one number."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

from ...scenarios import Result
from ..files import replacing

_KEYS = ("test", "condition", "path", "device", "codec", "seed", "verdict", "reason")


def _as_text(cell: object) -> object:
    """A spreadsheet would take these for formulas."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _as_number(text: str) -> object:
    try:
        return float(text) if "." in text else int(text)
    except ValueError:
        return text


def write_csv(path: Path, results: Sequence[Result], coordinates: Mapping[str, Mapping[str, str]]) -> None:
    swept = list(dict.fromkeys(name for values in coordinates.values() for name in values))
    names = list(
        dict.fromkeys(
            name for result in results for name, value in result.values.items() if not isinstance(value, list)
        )
    )
    with replacing(path) as partial, partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow([*_KEYS, *(f"sweep {name}" for name in swept), *names])
        for result in results:
            own = {
                name: _as_number(value)
                for key in (result.device, result.codec, result.condition)
                for name, value in coordinates.get(key, {}).items()
            }
            values = [None if isinstance(value := result.values.get(name), list) else value for name in names]
            writer.writerow(map(_as_text, [*(getattr(result, key) for key in _KEYS), *map(own.get, swept), *values]))
