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


def reach(parts: list[tuple[float, float]], confidence: float) -> float:
    """Half the interval of a sum of independent errors, each with its variance and degrees of freedom (Welch)."""
    from scipy.special import stdtrit  # a tenth of a second that most commands do not need

    variances, freedoms = np.array(parts).T
    if variances.sum() < 1e-18:
        return 0.0
    freedom = variances.sum() ** 2 / np.sum(variances**2 / freedoms)
    return float(stdtrit(freedom, (1 + confidence) / 2) * np.sqrt(variances.sum()))


def half_width(*samples: Sequence[float]) -> float | None:
    """At 95 %, of one sample's mean, or of the difference between two samples' means. None under two values."""
    if min(map(len, samples)) < 2:
        return None
    return reach([mean_variance(np.array(sample, float), is_independent=True) for sample in samples], 0.95)
