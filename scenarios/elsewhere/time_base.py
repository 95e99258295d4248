"""Keeps a result from claiming more of the time base than a recording from elsewhere shows."""

from collections.abc import Iterable
from dataclasses import replace

from ..plan import Limit
from ..quantities import QUANTITIES
from ..results import Result, Value, margin_to


def without_time_base(result: Result, reason: str) -> Result:
    """The result with null for each value that needs the time base. A limit on one makes it invalid."""
    names = [name for name in result.values if QUANTITIES[name].needs_time_base]
    nulls: dict[str, Value] = {
        name: [None] * len(value) if isinstance(value := result.values[name], list) else None for name in names
    }
    return replace(
        result,
        values={**result.values, **nulls},
        reasons={**result.reasons, **dict.fromkeys(names, reason)},
    )


def with_uncertain_time_base(result: Result, limits: Iterable[Limit], error_ms: float, cause: str) -> Result:
    """The result with no verdict on a value that needs the time base, and lies within `error_ms` of a limit."""
    names = {
        limit.value
        for limit in limits
        if isinstance(value := result.values.get(limit.value), int | float)
        and QUANTITIES[limit.value].needs_time_base
        and abs(margin_to(value, limit.min, limit.max) or 0) < error_ms
    }
    doubts = dict.fromkeys(names, f"it is within {error_ms:.1f} ms of its limit, and {cause}")
    return replace(result, inapplicable=result.inapplicable | names, doubts={**result.doubts, **doubts})
