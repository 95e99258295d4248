"""The table of a radio scenario: codec against condition, with intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ...profiles.profile import REFERENCE
from ...scenarios import Result
from ...scenarios.plan import PlannedTest
from ...scenarios.procedures import PROCEDURES
from ...scenarios.quantities import QUANTITIES
from .summary import shown

_ZERO_IN_REFERENCE = ("quality_loss", "send_quality_loss")


@dataclass(frozen=True)
class ScenarioEntry:
    """What one codec gave under one condition."""

    number: int
    """The number of the result's section in the report."""
    result: Result
    lines: list[tuple[str, str]]
    """The label and the text of each value."""


@dataclass
class ScenarioTable:
    """One test on one device, with a row for each codec and a column for each condition."""

    test: str
    device: str
    conditions: dict[str, bool] = field(default_factory=dict)
    """For each condition, whether a model stood in for the radio tester."""
    rows: dict[str, dict[str, ScenarioEntry]] = field(default_factory=dict)
    skipped: dict[str, list[str]] = field(default_factory=dict)
    """The codecs that were skipped, grouped by the reason."""


def _lines(result: Result) -> list[tuple[str, str]]:
    left_out = _ZERO_IN_REFERENCE if result.condition == REFERENCE else ()
    lines = []
    for name, quantity in QUANTITIES.items():
        if quantity.scenario_label and name in result.values and name not in left_out:
            text = quantity.shown(result.values[name])
            if (half_width := result.values.get(quantity.interval)) is not None:
                text += f" ± {shown(quantity.interval, half_width)}"
            lines.append((quantity.scenario_label, text))
    if "sentence_delays_ms" in result.values:  # measured by TS 26.132's method, whose own figure this is
        lines.append(("95 % delay, ms", shown("delay_ms", result.values["delay_ms"])))
    return lines


def scenario_tables(results: Sequence[Result], tests: Mapping[str, PlannedTest]) -> list[ScenarioTable]:
    """A table for each device and each test that takes radio conditions."""
    tables: dict[tuple[str, str], ScenarioTable] = {}
    for number, result in enumerate(results):
        if PROCEDURES[tests[result.test].procedure].takes_radio:
            table = tables.setdefault((result.test, result.device), ScenarioTable(result.test, result.device))
            if result.skipped_reason:
                table.skipped.setdefault(result.skipped_reason, []).append(result.codec)
            else:
                table.conditions[result.condition] = result.emulated
                entry = ScenarioEntry(number, result, _lines(result))
                table.rows.setdefault(result.codec, {})[result.condition] = entry
    return list(tables.values())
