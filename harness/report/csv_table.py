"""`results.csv`: a row for each result, and a column for each value that is one number."""

import csv
from collections.abc import Sequence
from pathlib import Path

from ...scenarios import Result
from ..files import replacing
from ..runs.flat_table import FlatTable, Swept


def _as_text(cell: object) -> object:
    """Quotes a text that a spreadsheet would take for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def write_csv(path: Path, results: Sequence[Result], swept: Swept) -> None:
    table = FlatTable(results, swept)
    with replacing(path) as partial, partial.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(table.headings)
        writer.writerows(map(_as_text, table.cells(result)) for result in results)
