"""Delay logs in Excel workbooks."""

import warnings
import zipfile
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any

from ..columns import Cells
from ..profile import ProfileError
from .probes import listed
from .table.layout import LogTable, table_of_cells
from .table.names import says_delay

_ZIP, _OLD_OFFICE = b"PK\3\4", b"\xd0\xcf\x11\xe0"
_MOST_MEGABYTES = 100
_MOST_OTHER_MEGABYTES = 10  # for what is neither cells nor their text, since styles and the like are loaded whole
_MOST_PACKING = 100
_MOST_CELLS = 5_000_000


def is_workbook(path: Path) -> bool:
    """Any zip file or older Office file passes, so that `read_sheet` can say what to do with it."""
    try:
        if not path.is_file():  # what is read from a pipe would be gone
            return False
        with path.open("rb") as file:
            return file.read(4) in (_ZIP, _OLD_OFFICE)
    except OSError:
        return False


def read_sheet(path: Path, wanted: str | None) -> tuple[LogTable, list[str]]:
    """The sheet of that name or number, or else the only one with delays, and a note if that was a choice."""
    sheets = _sheets(path)
    names = list(sheets)
    if wanted:
        numbered = {str(number): name for number, name in enumerate(names, 1)}
        name = ({name.lower(): name for name in names}.get(wanted.lower())) or numbered.get(wanted)
        if name is None:
            raise ProfileError(f'{path}: it has no sheet "{wanted}". Its sheets are {listed(names)}.')
        return table_of_cells(sheets[name]), []
    tables = {name: table for name, cells in sheets.items() if (table := table_of_cells(cells)).data}
    if not tables:
        raise ProfileError(f"{path}: no sheet has rows of numbers.")
    fitting = [name for name, table in tables.items() if len(table.data) > 1 and any(map(says_delay, table.header))]
    fitting = fitting or list(tables)
    if len(fitting) > 1:
        raise ProfileError(f"{path}: several sheets may hold the delays. Choose one with sheet: {listed(fitting)}.")
    note = f'The sheet "{fitting[0]}" is guessed to be the log. To choose another, give sheet.'
    return tables[fitting[0]], [note] if len(tables) > 1 else []


def _sheets(path: Path) -> dict[str, Cells]:
    import openpyxl  # it takes a fifth of a second, which other files are spared

    try:
        _check_sizes(path)
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # of styles that it does not know
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            return _cells(book.worksheets, path)
    except (ProfileError, MemoryError):
        raise
    except Exception as error:  # zipfile, the XML parser and openpyxl raise every kind on a damaged file
        raise ProfileError(
            f"{path}: this is not an .xlsx workbook, or it is damaged or locked. Save the log as .xlsx or CSV."
        ) from error


def _check_sizes(path: Path) -> None:
    """zipfile unpacks no more of a part than its stated size."""
    with zipfile.ZipFile(path) as archive:
        parts = [part for part in archive.infolist() if "/media/" not in part.filename]
    total = sum(part.file_size for part in parts)
    cells = sum(part.file_size for part in parts if "worksheets/" in part.filename or "Strings" in part.filename)
    most = min(_MOST_MEGABYTES * 10**6, _MOST_PACKING * path.stat().st_size + 10**6)
    if total > most or total - cells > _MOST_OTHER_MEGABYTES * 10**6:
        raise ProfileError(f"{path}: it unpacks to {total / 1e6:.0f} MB, which is over the limit. Save the log as CSV.")


def _cells(sheets: list[Any], path: Path) -> dict[str, Cells]:
    """The rows that hold something, with their numbers."""
    found: dict[str, Cells] = {}
    count = 0
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs state a wrong size
        rows = found[sheet.title] = []
        for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if (count := count + max(len(values), 1)) > _MOST_CELLS:
                raise ProfileError(f"{path}: more than the limit of {_MOST_CELLS // 10**6} million cells.")
            if any(cells := [_as_text(value) for value in values]):
                rows.append((number, cells))
    return found


def _as_text(value: object) -> str:
    if isinstance(value, timedelta):  # a cell of elapsed time, which must keep its unit
        return f"{value.total_seconds()} s"
    if isinstance(value, date | time):
        return value.isoformat()
    return "" if value is None else str(value).strip()
