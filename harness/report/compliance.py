"""The table with which a standard's report opens: clause, requirement, value, margin and verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ...scenarios import Result
from ...scenarios.quantities import QUANTITIES
from ...scenarios.results import Value
from .coverage import check_label
from .summary import shown


@dataclass(frozen=True)
class Line:
    number: int
    """Of its section in the report."""
    clause: str
    subject: str
    requirement: str
    value: str
    margin: str
    verdict: str
    indicative: bool


def _with_unit(name: str, value: Value) -> str:
    return shown(name, value) + f" {QUANTITIES[name].unit}" * (value is not None)


def _lines(number: int, result: Result, title: str) -> list[Line]:
    head = (
        number,
        result.test.partition(":")[2] or result.test,
        title + f" · {result.condition}" * (result.condition != "reference"),
    )
    if result.skipped_reason:
        return [Line(*head, result.skipped_reason, "", "", "skipped", False)]
    lines = []
    # A guard of ours is no clause of the standard, and stands here only if it has failed the device.
    checks = [check for check in result.checks if check.force != "guard" or check.verdict == "fail"]
    for check in checks:
        is_mask = check.name.endswith("margin_db")
        wanted = "within the mask" if is_mask else f"{QUANTITIES[check.name].title}: {check.limit or 'no limit'}"
        wanted += " (advice)" if check.force == "advice" else ""
        wanted += f" ({check.reason})" if check.verdict == "skipped" else ""
        value = "curve" if is_mask and check.value is not None else _with_unit(check.name, check.value)
        lines.append(Line(*head, wanted, value, shown(check.name, check.margin), check_label(check), check.indicative))
    scalars = [name for name, value in result.values.items() if not isinstance(value, list)]
    for name in {*scalars} & {"duplex_category"} - {check.name for check in result.checks} or scalars[: not lines]:
        wanted = f"{QUANTITIES[name].title}: no limit"
        lines.append(Line(*head, wanted, _with_unit(name, result.values[name]), "", result.verdict, result.indicative))
    return lines


def compliance_tables(results: Sequence[Result], titles: Mapping[str, str]) -> dict[tuple[str, str], list[Line]]:
    """By plan and device, for the tests that have a title here. The codec is named where a test has several."""
    tables: dict[tuple[str, str], list[Line]] = {}
    for number, result in enumerate(results):
        if result.test in titles:
            codecs = {other.codec for other in results if other.test == result.test}
            title = titles[result.test] + f" · {result.codec}" * (len(codecs) > 1)
            tables.setdefault((result.test.partition(":")[0], result.device), []).extend(_lines(number, result, title))
    return tables
