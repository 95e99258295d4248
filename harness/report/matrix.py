"""The table of a scenario: codec against condition, with intervals."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from ...scenarios import Result
from .summary import shown

_LINES = {
    "mos": "quality",
    "quality_loss": "loss",
    "offline_mos": "codec alone",
    "handover_loss": "over the handover",
    "mean_delay_ms": "delay, ms",
    "interruption_ms": "interruption, ms",
}


@dataclass(frozen=True)
class Entry:
    number: int
    """Of its section in the report."""
    result: Result
    lines: list[tuple[str, str]]


@dataclass
class Matrix:
    test: str
    device: str
    conditions: dict[str, bool] = field(default_factory=dict)
    """Each with whether it was emulated."""
    rows: dict[str, dict[str, Entry]] = field(default_factory=dict)
    skipped: dict[str, list[str]] = field(default_factory=dict)
    """Codecs, by the reason."""


def _lines(result: Result) -> list[tuple[str, str]]:
    lines = []
    for prefix in ("", "send_"):
        for base, words in _LINES.items():
            if (name := prefix + base) in result.values and (result.condition, base) != ("reference", "quality_loss"):
                spread = name.removesuffix("_ms") + "_interval" + "_ms" * name.endswith("_ms")
                text = shown(name, result.values[name])
                text += f" ± {shown(spread, result.values[spread])}" if result.values.get(spread) is not None else ""
                lines.append(("send " * bool(prefix) + words, text))
    return lines


def matrices(results: Sequence[Result], tests: Sequence[str]) -> list[Matrix]:
    found: dict[tuple[str, str], Matrix] = {}
    for number, result in enumerate(results):
        if result.test in tests:
            matrix = found.setdefault((result.test, result.device), Matrix(result.test, result.device))
            if result.skipped_reason:
                matrix.skipped.setdefault(result.skipped_reason, []).append(result.codec)
            else:
                matrix.conditions[result.condition] = result.emulated
                matrix.rows.setdefault(result.codec, {})[result.condition] = Entry(number, result, _lines(result))
    return list(found.values())
