"""A matrix at a glance: heat maps, and delay against quality. Both show means over the seeds."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from ...scenarios import Result
from ...scenarios.quantities import QUANTITIES
from .summary import grouped, main_value, shown

_DELAYS = [name for name, quantity in QUANTITIES.items() if quantity.is_main_delay]
_MAPPED = _DELAYS + [name for name, quantity in QUANTITIES.items() if quantity.is_mapped and name not in _DELAYS]
_LEAST_SPAN = 0.05
"""Values that lie closer together than this all get the best colour."""


@dataclass(frozen=True)
class HeatMap:
    """One value of one test, with a row for each device and codec, and a column for each condition."""

    title: str
    columns: list[str]
    rows: dict[str, list[tuple[str, float | None]]]
    """Each entry as text, with its place from 0 for the best value to 1 for the worst."""


def _means(results: Sequence[Result], name: str) -> dict[tuple[str, str], float | None]:
    """A value's mean over the seeds, by device with its codec and by case. None if a seed has no valid value."""
    groups: dict[tuple[str, str], list[Any]] = {}
    for result in (result for result in results if name in result.values):
        key = f"{result.device} · {result.codec}", result.case
        groups.setdefault(key, []).append(None if result.invalid_reason else result.values[name])
    return {key: None if None in values else fmean(values) for key, values in groups.items()}


def _heat_map(test: str, name: str, means: dict[tuple[str, str], float | None]) -> HeatMap:
    known = [mean for mean in means.values() if mean is not None] or [0]
    best = max(known) if QUANTITIES[name].better == "higher" else min(known)
    span = max(known) - min(known)

    def entry(mean: float | None) -> tuple[str, float | None]:
        if mean is None:
            return shown(name, mean), None
        return shown(name, mean), round(abs(mean - best) / span, 2) if span > _LEAST_SPAN else 0

    columns = list(dict.fromkeys(column for _, column in means))
    table = {row: [entry(means.get((row, column))) for column in columns] for row, _ in means}
    return HeatMap(f"{test}: {QUANTITIES[name].title}, {QUANTITIES[name].unit}", columns, table)


def heat_maps(results: Sequence[Result]) -> list[HeatMap]:
    """For each test, a map of each of its mapped values, or of its main value if it has none of those."""
    maps = []
    for (test,), group in grouped(results, "test").items():
        names = [name for name in _MAPPED if any(name in result.values for result in group)]
        for name in names or filter(None, [main_value(group[0])]):
            if len(means := _means(group, name)) > 1:
                maps.append(_heat_map(test, name, means))
    return maps


def trade_offs(results: Sequence[Result]) -> dict[str, dict[str, Any]]:
    """For each test, a chart of delay against quality: a series for each device, with a point for each condition."""
    charts = {}
    for (test,), group in grouped(results, "test").items():
        delays_ms = {key: ms for name in _DELAYS for key, ms in _means(group, name).items()}
        scores = _means(group, "mos")
        series: dict[str, list[tuple[str, float, float]]] = {}
        for (device, condition), delay_ms in delays_ms.items():
            if delay_ms is not None and (score := scores.get((device, condition))) is not None:
                series.setdefault(device, []).append((condition, round(delay_ms, 1), round(score, 2)))
        if series:
            charts[test] = {"kind": "tradeoff", "series": list(series.items())}
    return charts
