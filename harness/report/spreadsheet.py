"""`results.xlsx`. Text is written as text, whatever it begins with."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from ...scenarios import Result
from ...scenarios.quantities import QUANTITIES
from ..files import replacing

_Row = Sequence[str | float | None]
_KEYS = ("Test", "Condition", "Path", "Device", "Codec", "Seed")
_MOST_ENTRIES, _WIDEST = 2000, 60


def _key(result: Result) -> _Row:
    return result.test, result.condition, result.path, result.device, result.codec, result.seed


def _sheets(results: Sequence[Result], setup: Iterable[_Row]) -> dict[str, list[_Row]]:
    values: list[_Row] = [(*_KEYS, "Quantity", "Value", "Unit", "Limit", "Margin", "Verdict", "Name", "Remark")]
    series: list[_Row] = [(*_KEYS, "Quantity", "Unit", "Name", "Entries")]
    for result in results:
        for name, value in result.values.items():
            title, unit = QUANTITIES[name].title, QUANTITIES[name].unit
            if isinstance(value, list):
                series.append((*_key(result), title, unit, name, *value[:_MOST_ENTRIES]))
                continue
            checks: list[_Row] = [
                (check.limit, check.margin, check.verdict) for check in result.checks if check.name == name
            ]
            doubts = (check.reason for check in result.checks if (check.name, check.verdict) == (name, "skipped"))
            for judged in checks or [(None, None, None)]:
                values.append(
                    (*_key(result), title, value, unit, *judged, name, next(doubts, result.reasons.get(name)))
                )
        for check in (check for check in result.checks if check.name not in result.values):
            title, unit = QUANTITIES[check.name].title, QUANTITIES[check.name].unit
            values.append(
                (*_key(result), title, None, unit, check.limit, None, check.verdict, check.name, check.reason)
            )
    verdicts = [
        (*_key(each), each.verdict, "yes" * each.indicative, each.reason, "; ".join(each.caveats)) for each in results
    ]
    return {
        "Verdicts": [(*_KEYS, "Verdict", "Indicative", "Reason", "Stand-ins"), *verdicts],
        "Values": values,
        "Series": series,
        "Set-up": [("Item", "Value"), *setup],
    }


def write_spreadsheet(path: Path, results: Sequence[Result], setup: Iterable[_Row]) -> None:
    import xlsxwriter

    with replacing(path) as partial, partial.open("wb") as file, xlsxwriter.Workbook(file, {"in_memory": True}) as book:
        bold = book.add_format({"bold": True})
        for name, rows in _sheets(results, setup).items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                for column, cell in enumerate(row):
                    if isinstance(cell, str) and cell:
                        sheet.write_string(
                            number, column, cell.encode(errors="backslashreplace").decode(), None if number else bold
                        )
                    elif isinstance(cell, int | float):
                        sheet.write_number(number, column, cell)
            for column in range(len(rows[0])):
                widest = max(len(str(row[column])) for row in rows if column < len(row))
                sheet.set_column(column, column, min(widest + 3, _WIDEST))
            sheet.freeze_panes(1, 0)
            sheet.autofilter(0, 0, len(rows) - 1, len(rows[0]) - 1)
