"""Holds a curve against a mask, and draws limits into the plots."""

from dataclasses import replace

import numpy as np

from ..analysis.curves import fit_between, interpolated
from ..analysis.signal import FloatArray
from .plan import Limit
from .procedure import Line
from .results import Plot, Result


def with_lines(plot: Plot, limit: Limit) -> Plot:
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


def with_mask(result: Result, limit: Limit, name: str) -> Result:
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
