"""The figures that stand in the short table, in the terminal and at the top of the report."""

from collections.abc import Sequence

from ...scenarios import Result
from ...scenarios.quantities import QUANTITIES
from ...scenarios.results import Value

_HEADLINES = {
    "delay_ms": "Receive\nms",
    "total_delay_ms": "Total\nms",
    "mos": "Quality",
    "quality_loss": "Quality\nloss",
    "skew_ppm": "Skew\nppm",
    "round_trip_ms": "Round\ntrip ms",
}


def headlines(results: Sequence[Result]) -> dict[str, str]:
    """The name and the column heading of each headline value that these results have."""
    return {name: heading for name, heading in _HEADLINES.items() if any(name in result.values for result in results)}


def shown(name: str, value: Value) -> str:
    if isinstance(value, list):
        return ", ".join(shown(name, entry) for entry in value)
    if value is None or isinstance(value, int):
        return "–" if value is None else str(value)  # noqa: RUF001
    digits = 1 if QUANTITIES[name].unit in ("ms", "s", "ppm") and "error" not in name else 2
    return f"{round(value, digits) + 0.0:.{digits}f}"


def is_indicative(result: Result) -> bool:
    return any(check.indicative and check.verdict != "skipped" for check in result.checks)
