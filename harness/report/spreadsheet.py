"""`results.xlsx`. Text is written as text, whatever it begins with."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ...scenarios import Result
from ...scenarios.quantities import QUANTITIES
from ..files import replacing

_Row = Sequence[str | float | None]
_KEYS = ("Test", "Condition", "Path", "Device", "Codec", "Seed")
_MOST_ENTRIES = 2000
_WIDEST = 60


def _key(result: Result) -> _Row:
    return result.test, result.condition, result.path, result.device, result.codec, result.seed


def _value_rows(result: Result) -> Iterator[_Row]:
    """A row for each check of each single number, and one for a number with no check or a check with no number."""
    for name, value in result.values.items():
        if isinstance(value, list):
            continue
        head = *_key(result), QUANTITIES[name].title, value, QUANTITIES[name].unit
        checks = [check for check in result.checks if check.name == name]
        doubts = (check.reason for check in checks if check.verdict == "skipped")
        judgements: list[_Row] = [(check.limit, check.margin, check.verdict) for check in checks]
        for judged in judgements or [(None, None, None)]:
            yield *head, *judged, name, next(doubts, result.reasons.get(name))
    for check in (check for check in result.checks if check.name not in result.values):
        head = *_key(result), QUANTITIES[check.name].title, None, QUANTITIES[check.name].unit
        yield *head, check.limit, None, check.verdict, check.name, check.reason


def _sheets(results: Sequence[Result], setup: Iterable[_Row]) -> dict[str, list[_Row]]:
    """The rows of each sheet, the headings first."""
    verdicts: list[_Row] = [(*_KEYS, "Verdict", "Indicative", "Reason", "Stand-ins")]
    values: list[_Row] = [(*_KEYS, "Quantity", "Value", "Unit", "Limit", "Margin", "Verdict", "Name", "Remark")]
    series: list[_Row] = [(*_KEYS, "Quantity", "Unit", "Name", "Entries")]
    for result in results:
        indicative = "yes" if result.indicative else ""
        verdicts.append((*_key(result), result.verdict, indicative, result.reason, "; ".join(result.caveats)))
        values += _value_rows(result)
        for name, value in result.values.items():
            if isinstance(value, list):
                quantity = QUANTITIES[name]
                series.append((*_key(result), quantity.title, quantity.unit, name, *value[:_MOST_ENTRIES]))
    return {"Verdicts": verdicts, "Values": values, "Series": series, "Set-up": [("Item", "Value"), *setup]}


def write_spreadsheet(path: Path, results: Sequence[Result], setup: Iterable[_Row]) -> None:
    """Writes the sheets of verdicts, single values, series and the set-up."""
    import xlsxwriter

    with replacing(path) as partial, partial.open("wb") as file, xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        bold = book.add_format({"bold": True})
        for name, rows in _sheets(results, setup).items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                for column, cell in enumerate(row):
                    if isinstance(cell, str) and cell:
                        text = cell.encode(errors="backslashreplace").decode()
                        sheet.write_string(number, column, text, bold if number == 0 else None)
                    elif isinstance(cell, int | float):
                        sheet.write_number(number, column, cell)
            for column in range(len(rows[0])):
                widest = max(len(str(row[column])) for row in rows if column < len(row))
                sheet.set_column(column, column, min(widest + 3, _WIDEST))
            sheet.freeze_panes(1, 0)
            sheet.autofilter(0, 0, len(rows) - 1, len(rows[0]) - 1)
