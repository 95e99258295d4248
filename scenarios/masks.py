"""Holds a curve against a mask, and draws limits into the plots.

A mask holds at each measured point, such as a band's centre, with straight lines between its corners (TS 26.132 8.4.0).
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.curves import fit_between
from ..analysis.signal import FloatArray
from .plan import Limit
from .procedure import Line
from .results import Plot, Result

# How far from a corner a point may lie and still stand for it. In a spectrum that is half a third of an octave, with
# room for the rounding of nominal frequencies. Over time or level it is a share of the line's length.
_REACH_OCTAVES = 0.18
_REACH_SHARE = 0.03
# Where the points that the bench hides leave the margin this nearly known, it is given as a value.
_SAME_MARGIN_DB = 0.1


def with_lines(plot: Plot, limit: Limit) -> Plot:
    if plot.name != limit.value:
        return plot
    lower, upper = (None if bound is None else np.full(len(plot.x), bound) for bound in (limit.min, limit.max))
    return replace(plot, lower=plot.lower if lower is None else lower, upper=plot.upper if upper is None else upper)


def _places(x: ArrayLike, plot: Plot) -> FloatArray:
    """On the scale over which a mask's lines are straight."""
    return np.log2(np.maximum(x, 1e-3)) if plot.is_spectrum else np.asarray(x, float)


def _corners_out_of_reach(line: Line, plot: Plot) -> list[float]:
    """The corners for which no measured point stands. Over time only the ends count, since a signal has pauses."""
    corners = [x for x, _ in line]
    if not plot.is_spectrum:
        corners = corners[:1] + corners[1:][-1:]
    places = _places(plot.x, plot)
    return [x for x in corners if np.abs(places - _places(x, plot)).min(initial=np.inf) > _reach(line, plot)]


def _reach(line: Line, plot: Plot) -> float:
    return _REACH_OCTAVES if plot.is_spectrum else _REACH_SHARE * (line[-1][0] - line[0][0])


def _along(line: Line, plot: Plot) -> FloatArray:
    """The bound at each point, and NaN where there is none.

    An end also holds for the point that is nearest to it: a line that ends at 3100 Hz binds the band of 3150 Hz.
    """
    if not line or not len(plot.x):
        return np.full(len(plot.x), np.nan)
    places, corners = _places(plot.x, plot), _places([x for x, _ in line], plot)
    is_bound = (places >= corners[0]) & (places <= corners[-1])
    for end in (corners[0], corners[-1]):
        distances = np.abs(places - end)
        is_bound[distances.argmin()] |= distances.min() <= _reach(line, plot)
    is_bound &= ~np.isin(plot.x, plot.exempt)
    return np.where(is_bound, np.interp(places, corners, [bound for _, bound in line]), np.nan)


def _least_and_most(plot: Plot, added: list[float]) -> FloatArray:
    """Two rows: what the curve can be at its own points, and at the added ones on the straight lines between those."""
    known = np.array([plot.y, plot.y]) if plot.bounds is None else np.where(np.isnan(plot.y), plot.bounds, plot.y)
    order, rows = np.argsort(plot.x), []
    for row, unknown in zip(known, (-np.inf, np.inf), strict=True):
        between = np.full(len(added), np.nan)
        if len(order):
            between = np.interp(_places(added, plot), _places(plot.x[order], plot), row[order], np.nan, np.nan)
        whole = np.append(row, between)
        rows.append(np.where(np.isnan(whole), unknown, whole))
    return np.array(rows)


def with_mask(result: Result, limit: Limit, name: str) -> Result:
    """Adds the margin as the value `name`, and the mask to the plot."""
    plot = next((plot for plot in result.plots if plot.name == limit.value), None)
    if not plot:
        return _without_margin(result, name, result.reasons.get(limit.value, "the mask covers no measured point"))
    added = _corners_out_of_reach(limit.lower, plot) + _corners_out_of_reach(limit.upper, plot)
    x, (least, most) = np.append(plot.x, added), _least_and_most(plot, added)
    lower, upper = (_along(line, replace(plot, x=x)) for line in (limit.lower, limit.upper))
    worst, _ = fit_between(most, lower, upper, limit.floating, least)
    best, shift = fit_between(least, lower, upper, limit.floating, most)
    masked = replace(plot, lower=lower[: len(plot.x)] + shift, upper=upper[: len(plot.x)] + shift)
    result = replace(result, plots=tuple(masked if other is plot else other for other in result.plots))
    if worst == np.inf:
        result = replace(result, inapplicable=result.inapplicable | {name})
        return _without_margin(result, name, "the curve's points are exempt from the mask")
    if best - worst <= _SAME_MARGIN_DB and (worst >= 0 or best < 0):
        return _with_margin(result, name, worst)
    # A point that is missing could have been outside, but cannot mend one that is.
    if best < 0 and plot.bounds is None:
        return _with_margin(result, name, best)
    unknown = x[~(np.isnan(lower) & np.isnan(upper)) & (least < most)]
    result = _without_margin(result, name, _why_missing(unknown[0], plot, result))
    if worst >= 0 or best < 0:
        bounds = (round(worst, 2), None) if worst >= 0 else (None, round(best, 4))
        result = replace(result, bounds={**result.bounds, name: bounds})
    return result


def _why_missing(x: float, plot: Plot, result: Result) -> str:
    unit = " Hz" if plot.is_spectrum else ""
    if len(plot.x) and not plot.x.min() <= x <= plot.x.max():
        return f"the mask reaches to {x:g}{unit}, and the curve is from {plot.x.min():g} to {plot.x.max():g}{unit}"
    return result.reasons.get(plot.name, f"the curve has no value at {x:g}{unit}")


def _with_margin(result: Result, name: str, margin: float) -> Result:
    return replace(result, values={**result.values, name: round(margin, 4) + 0.0})


def _without_margin(result: Result, name: str, reason: str) -> Result:
    return replace(result, values={**result.values, name: None}, reasons={**result.reasons, name: reason})
