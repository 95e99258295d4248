"""Confidence intervals of means, by Student's t."""

from collections.abc import Sequence

import numpy as np

from .signal import FloatArray

_MOST_CORRELATION, _LEAST_FREEDOM = 0.9, 2.0


def mean_variance(series: FloatArray, *, is_independent: bool = False) -> tuple[float, float]:
    """The variance of the mean of two or more values, and its degrees of freedom.

    Neighbours count as a first-order autoregression, whose correlation is raised for its bias and its doubt.
    """
    count, about = len(series), series - series.mean()
    if (squares := float(about @ about)) < 1e-18:
        return 0.0, count - 1.0
    measured = float(about[1:] @ about[:-1]) / squares
    correlation = 0 if is_independent else np.clip(measured + (2 + 4 * measured) / count, 0, _MOST_CORRELATION)
    effective = max(count * (1 - correlation) / (1 + correlation), 1)
    return squares / (count - 1) / effective, min(max(effective - 1, _LEAST_FREEDOM), count - 1)


def _summed(parts: Sequence[tuple[float, float]]) -> tuple[float, float]:
    """The standard error of a sum of independent errors, and its degrees of freedom (Welch)."""
    variances, freedoms = np.array(parts).T
    if variances.sum() < 1e-18:
        return 0.0, 1.0
    return float(np.sqrt(variances.sum())), float(variances.sum() ** 2 / np.sum(variances**2 / freedoms))


def reach(parts: Sequence[tuple[float, float]], confidence: float) -> float:
    """Half the interval of a sum of independent errors, each with its variance and degrees of freedom."""
    from scipy.special import stdtrit  # a tenth of a second that most commands do not need

    error, freedom = _summed(parts)
    return float(stdtrit(freedom, (1 + confidence) / 2) * error)


def chance_of(parts: Sequence[tuple[float, float]], size: float) -> float:
    """The chance that such a sum of errors is at least `size`, in either direction."""
    from scipy.special import stdtr

    error, freedom = _summed(parts)
    if size <= 0:
        return 1.0
    return float(2 * stdtr(freedom, -size / error)) if error else 0.0


def shared_risk(risk: float, chances: Sequence[float]) -> float:
    """The risk of a false alarm that each of several tests may take, so that together they take `risk`.

    `chances` has the most that each test can use, whatever it is allowed. This is Bonferroni's equal share, but what
    a test cannot use goes to the others.
    """
    share = risk
    for done, chance in enumerate(sorted(chances)):
        share = risk / (len(chances) - done)
        if chance >= share:
            break
        risk -= chance
    return share


def half_width(*samples: Sequence[float]) -> float | None:
    """At 95 %, of one sample's mean, or of the difference between two samples' means. None under two values."""
    if min(map(len, samples)) < 2:
        return None
    return reach([mean_variance(np.array(sample, float), is_independent=True) for sample in samples], 0.95)
