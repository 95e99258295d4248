"""A matrix at a glance: heat maps, and delay against quality. Both show means over the seeds."""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Any

from ...scenarios import Result
from ...scenarios.quantities import QUANTITIES
from .summary import main_value, shown

_DELAYS = ("delay_ms", "end_to_end_delay_ms")
_MAPPED = (*_DELAYS, "mos", "round_trip_ms", "skew_ppm")
_LEAST_SPAN = 0.05
"""Values that lie closer together than this all get the best colour."""


@dataclass(frozen=True)
class HeatMap:
    title: str
    columns: list[str]
    rows: dict[str, list[tuple[str, float | None]]]
    """Each entry as text, and by how far it lies from the best to the worst."""


def _means(results: Sequence[Result], name: str) -> dict[tuple[str, str], float | None]:
    """By device with its codec, and by condition. None if a seed has no valid value."""
    groups: dict[tuple[str, str], list[Any]] = {}
    for result in (result for result in results if name in result.values):
        key = f"{result.device} · {result.codec}", ", ".join(filter(None, (result.condition, result.path)))
        groups.setdefault(key, []).append(None if result.invalid_reason else result.values[name])
    return {key: None if None in values else fmean(values) for key, values in groups.items()}


def _by_test(results: Sequence[Result]) -> dict[str, list[Result]]:
    tests: dict[str, list[Result]] = {}
    for result in results:
        tests.setdefault(result.test, []).append(result)
    return tests


def _heat_map(test: str, name: str, means: dict[tuple[str, str], float | None]) -> HeatMap:
    known = [mean for mean in means.values() if mean is not None] or [0]
    best, span = (max if name == "mos" else min)(known), max(known) - min(known)

    def entry(mean: float | None) -> tuple[str, float | None]:
        if mean is None:
            return shown(name, mean), None
        return shown(name, mean), round(abs(mean - best) / span, 2) if span > _LEAST_SPAN else 0

    rows, columns = (list(dict.fromkeys(key[side] for key in means)) for side in (0, 1))
    table = {row: [entry(means.get((row, column))) for column in columns] for row in rows}
    return HeatMap(f"{test}: {QUANTITIES[name].title}, {QUANTITIES[name].unit}", columns, table)


def heat_maps(results: Sequence[Result]) -> list[HeatMap]:
    maps = []
    for test, group in _by_test(results).items():
        names = [name for name in _MAPPED if any(name in result.values for result in group)]
        for name in names or filter(None, [main_value(group[0])]):
            if len(means := _means(group, name)) > 1:
                maps.append(_heat_map(test, name, means))
    return maps


def trade_offs(results: Sequence[Result]) -> dict[str, dict[str, Any]]:
    """By test: a series for each device, with a point for each condition."""
    charts = {}
    for test, group in _by_test(results).items():
        delays_ms = {key: ms for name in _DELAYS for key, ms in _means(group, name).items()}
        scores = _means(group, "mos")
        series: dict[str, list[tuple[str, float, float]]] = {}
        for (device, condition), delay_ms in delays_ms.items():
            if delay_ms is not None and (score := scores.get((device, condition))) is not None:
                series.setdefault(device, []).append((condition, round(delay_ms, 1), round(score, 2)))
        if series:
            charts[test] = {"kind": "tradeoff", "series": list(series.items())}
    return charts
