"""One-way delay, its variation and loss in intervals (ITU-T Y.1541), and patterns of loss (RFC 3357)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .signal import FloatArray, runs


@dataclass(frozen=True)
class LossPattern:
    period_lengths: list[int]
    inter_period_lengths: list[int]
    """From the last loss of the period before to the first of each, in sequence numbers. The first has 0."""
    noticeable_percent: float | None
    """Of the lost packets. None if there are none."""


def loss_pattern(is_lost: NDArray[np.bool_], constraint: int) -> LossPattern:
    """A loss is noticeable if the one before it is at most `constraint` sequence numbers away."""
    periods, lost = runs(is_lost), np.flatnonzero(is_lost)
    apart = [start - periods[index - 1][1] + 1 if index else 0 for index, (start, _) in enumerate(periods)]
    noticeable = 100 * int(np.sum(np.diff(lost) <= constraint)) / len(lost) if lost.size else None
    return LossPattern([end - start for start, end in periods], apart, noticeable)


def delay_and_variation(delays_ms: FloatArray) -> tuple[float, float]:
    """The mean, and the 99.9th percentile less the least, of the packets that arrived. NaN if none did."""
    known = delays_ms[~np.isnan(delays_ms)]
    if not known.size:
        return np.nan, np.nan
    return float(known.mean()), float(np.percentile(known, 99.9, method="inverted_cdf") - known.min())


def by_interval(times_s: FloatArray, delays_ms: FloatArray, interval_s: float) -> FloatArray:
    """A row for each interval from the first packet: its length, the two delay figures, and its loss in percent."""
    places = ((times_s - times_s.min()) / interval_s + 1e-9).astype(int)
    whole_s = np.ptp(times_s) + (float(np.median(np.diff(times_s))) if len(times_s) > 1 else 0)
    rows = []
    for place in range(places.max() + 1):
        inside = delays_ms[places == place]
        loss_percent = 100 * np.isnan(inside).mean() if inside.size else np.nan
        rows.append((min(interval_s, whole_s - place * interval_s), *delay_and_variation(inside), loss_percent))
    return np.array(rows)
