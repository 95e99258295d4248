"""The stability of listening quality over time (P.1100 11.6.1.2)."""

from collections.abc import Sequence

import numpy as np

_THRESHOLD = 0.1


def stability_percent(scores: Sequence[float]) -> float:
    """100 if no score is more than 0.1 from the one before, and 0 if they are 0.4 apart on average."""
    gaps = np.abs(np.diff(scores))
    return max(100 - 250 * float(np.clip(2 * (gaps - _THRESHOLD), 0, gaps).mean()), 0.0)
