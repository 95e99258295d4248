"""Holds a result against its test's limits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..analysis.curves import fit_between, interpolated
from ..analysis.signal import FloatArray
from .plan import Limit, PlannedTest
from .procedure import Context, Line
from .procedures import PROCEDURES
from .results import Check, Plot, Result


def judge(result: Result, test: PlannedTest, context: Context, departures: Sequence[str]) -> Result:
    """The result with its checks. `departures` says where the run was not the standard's method."""
    limits = [
        limit
        for limit in test.limit
        if result.condition in (limit.conditions or [result.condition])
        and context.band in (limit.bands or [context.band])
        and context.codec.name in (limit.codecs or [context.codec.name])
        if (result.is_standard_subject or not limit.standard_method) and limit.value in result.values
    ]
    checks = []
    for limit in limits:
        if limit.is_mask:
            result = _with_mask(result, limit, margin := PROCEDURES[test.procedure].masked_values[limit.value])
            limit = limit.model_copy(update={"value": margin, "min": 0.0})
        else:
            result = replace(result, plots=tuple(_with_lines(plot, limit) for plot in result.plots))
        checks.append(_check(limit, result, context, departures))
    return replace(result, test=test.id, checks=tuple(checks))


def _with_lines(plot: Plot, limit: Limit) -> Plot:
    if plot.name != limit.value:
        return plot
    lower, upper = (None if bound is None else np.full(len(plot.x), bound) for bound in (limit.min, limit.max))
    return replace(plot, lower=plot.lower if lower is None else lower, upper=plot.upper if upper is None else upper)


def _along(line: Line, plot: Plot) -> FloatArray:
    """NaN beyond its ends."""
    if not line:
        return np.full(len(plot.x), np.nan)
    if plot.is_spectrum:
        return interpolated(line, plot.x, outside=np.nan)
    return np.interp(plot.x, *np.array(line).T, left=np.nan, right=np.nan)  # type: ignore[call-overload]


def _with_mask(result: Result, limit: Limit, name: str) -> Result:
    """Adds the margin as the value `name`, and the mask to the plot."""
    plot = next((plot for plot in result.plots if plot.name == limit.value), None)
    reason = result.reasons.get(limit.value)
    if plot:
        lower, upper = _along(limit.lower, plot), _along(limit.upper, plot)
        covered = plot.y[~(np.isnan(lower) & np.isnan(upper))]
        margin, shift = fit_between(plot.y, lower, upper, limit.floating)
        masked = replace(plot, lower=lower + shift, upper=upper + shift)
        result = replace(result, plots=tuple(masked if other is plot else other for other in result.plots))
        # A point that is missing could have been outside, but cannot mend one that is.
        if covered.size and (margin < 0 or not np.isnan(covered).any()):
            return replace(result, values={**result.values, name: round(margin, 4) + 0.0})
    reasons = {**result.reasons, name: reason or "the mask covers no measured point"}
    return replace(result, values={**result.values, name: None}, reasons=reasons)


def _check(limit: Limit, result: Result, context: Context, departures: Sequence[str]) -> Check:
    value = result.values[limit.value]
    assert not isinstance(value, list)
    caveats = [*(departures if limit.standard_method else ()), *result.caveats]
    if limit.standing == "unchecked":
        caveats.append("the limit has not been checked against its source")
    if limit.standing == "damaged":
        caveats.append("the limit's table or figure is damaged in the copy that was read")
    if limit.scorer and not context.scorer.is_p863:
        caveats.append(f"the limit is for {limit.scorer}, and the scorer is {context.scorer.name}")
    caveats = list(dict.fromkeys(caveats))
    check = Check(
        limit.value, "pass", value, limit.min, limit.max, limit.objective, limit.source, bool(caveats), tuple(caveats)
    )
    if limit.value in result.inapplicable:
        return replace(check, verdict="skipped")
    if value is None or result.invalid_reason:
        return replace(check, verdict="invalid")
    is_outside = (limit.min is not None and value < limit.min) or (limit.max is not None and value > limit.max)
    return replace(check, verdict="fail") if is_outside else check
