"""The figures that stand in the short table, in the terminal and at the top of the report."""

from collections.abc import Iterable, Sequence

from ...scenarios import Result
from ...scenarios.quantities import QUANTITIES
from ...scenarios.quantity import LIMITED_RANK
from ...scenarios.results import Bounds, Value


def headlines(results: Sequence[Result]) -> dict[str, str]:
    """The name and the column heading of each headline value that these results have."""
    present = {name for result in results for name in result.values}
    return {
        name: quantity.heading
        for name, quantity in QUANTITIES.items()
        if name in present and quantity.is_headline_among(present)
    }


def main_value(result: Result) -> str | None:
    """The name of the one value that best stands for a result. There are too many such values for a column each."""
    ranked = [(own.rank, name) for name in result.values if (own := QUANTITIES[name].figure)]
    limited = [check.name for check in result.checks if check.force != "guard" and check.name in result.values]
    ranked += [(LIMITED_RANK, name) for name in limited[:1]]
    return min(ranked)[1] if ranked else None


def figure(result: Result) -> str:
    """The main value, in words, of a result that has no headline."""
    if headlines([result]):
        return ""
    name = main_value(result)
    if name is None:
        return "curve" if result.plots else ""
    quantity = QUANTITIES[name]
    return f"{quantity.label} {quantity.shown(result.values[name], result.bounds.get(name))} {quantity.unit}".strip()


def grouped(results: Iterable[Result], *attributes: str) -> dict[tuple[str, ...], list[Result]]:
    """The results that agree in these attributes, by the attributes' values, in the order of their first results."""
    groups: dict[tuple[str, ...], list[Result]] = {}
    for result in results:
        groups.setdefault(tuple(getattr(result, name) for name in attributes), []).append(result)
    return groups


def shown(name: str, value: Value, bounds: Bounds | None = None) -> str:
    """The value of that name as text, with no unit."""
    return QUANTITIES[name].shown(value, bounds)
