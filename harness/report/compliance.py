"""The table with which a standard's report opens: clause, requirement, value, margin and verdict."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from ...profiles.profile import REFERENCE
from ...scenarios import Result
from ...scenarios.plan import PlannedTest
from ...scenarios.quantities import QUANTITIES
from .coverage import check_label


@dataclass(frozen=True)
class ComplianceLine:
    """One row of the table, ready to be shown."""

    number: int
    """The number of the result's section in the report."""
    clause: str
    subject: str
    requirement: str
    value: str
    margin: str
    verdict: str
    indicative: bool


def _lines(number: int, result: Result, title: str) -> list[ComplianceLine]:
    """A line for each check of a result, or one for its first number if it has no check."""
    subject = title if result.condition == REFERENCE else f"{title} · {result.condition}"
    line = partial(ComplianceLine, number, result.test.partition(":")[2] or result.test, subject)
    if result.skipped_reason:
        return [line(result.skipped_reason, "", "", "skipped", False)]
    lines = []
    # A guard of ours is no clause of the standard, and stands here only if it has failed the device.
    for check in (check for check in result.checks if check.force != "guard" or check.verdict == "fail"):
        quantity = QUANTITIES[check.name]
        wanted = "within the mask" if quantity.is_margin else f"{quantity.title}: {check.limit or 'no limit'}"
        wanted += " (advice)" if check.force == "advice" else ""
        wanted += f" ({check.reason})" if check.verdict == "skipped" else ""
        is_curve = quantity.is_margin and check.value is not None
        value = "curve" if is_curve else quantity.with_unit(check.value, result.bounds.get(check.name))
        lines.append(line(wanted, value, quantity.shown(check.margin), check_label(check), check.indicative))
    unlimited = [] if lines else [name for name, value in result.values.items() if not isinstance(value, list)]
    # A category is what its clause asks for, so it is shown beside the checks even with no limit.
    categories = [name for name in result.values if QUANTITIES[name].names]
    for name in set(categories) - {check.name for check in result.checks} or unlimited[:1]:
        value = QUANTITIES[name].with_unit(result.values[name], result.bounds.get(name))
        lines.append(line(f"{QUANTITIES[name].title}: no limit", value, "", result.verdict, result.indicative))
    return lines


def compliance_tables(
    results: Sequence[Result], tests: Mapping[str, PlannedTest]
) -> dict[tuple[str, str], list[ComplianceLine]]:
    """A table for each plan and device, of the tests that ask for one. The codec is named where a test has several."""
    tables: dict[tuple[str, str], list[ComplianceLine]] = {}
    for number, result in enumerate(results):
        if (test := tests[result.test]).compliance:
            codecs = {other.codec for other in results if other.test == result.test}
            title = f"{test.title} · {result.codec}" if len(codecs) > 1 else test.title
            tables.setdefault((result.test.partition(":")[0], result.device), []).extend(_lines(number, result, title))
    return tables
