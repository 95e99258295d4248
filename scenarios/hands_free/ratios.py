"""A signal over its distortion or its images, where noise lies in the same filters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...analysis.curves import to_db
from ..results import FREQUENCY, Findings, Plot
from ..terminal.heard_speech import MOST_NOISE_DB

IN_NOISE = "noise of the room or the device lies at the same frequencies"

_NOISE_SCATTER = 2.0  # how much more noise a short measurement may hold than its estimate


@dataclass(frozen=True)
class Ratio:
    """`least_db` is the standards' reading, in which the noise counts as unwanted signal."""

    least_db: float
    most_db: float
    is_clear: bool = True
    """Whether there is so little noise that `least_db` is the ratio."""

    @classmethod
    def of(cls, wanted: float, unwanted: float, noise: float) -> "Ratio":
        """From powers. `unwanted` holds the `noise`."""
        least_db = float(to_db(wanted) - to_db(unwanted))
        certain = unwanted - _NOISE_SCATTER * noise
        most_db = float(to_db(wanted) - to_db(certain)) if certain > 0 else np.inf
        if noise <= unwanted * (1 - 10 ** (-MOST_NOISE_DB / 10)):
            return cls(least_db, least_db)
        return cls(least_db, most_db, is_clear=False)

    @classmethod
    def worst(cls, ratios: Sequence["Ratio"]) -> "Ratio":
        lowest = min(ratios, key=lambda ratio: ratio.least_db)
        return replace(lowest, most_db=min(ratio.most_db for ratio in ratios))

    def add_to(self, found: Findings, name: str) -> None:
        if self.is_clear:
            return found.add(name, self.least_db)
        found.add_bounded(name, IN_NOISE, self.least_db, self.most_db if np.isfinite(self.most_db) else None)

    def add_percent_to(self, found: Findings, name: str) -> None:
        most, least = (100 * 10 ** (-ratio_db / 20) for ratio_db in (self.least_db, self.most_db))
        if self.is_clear:
            return found.add(name, most)
        found.add_bounded(name, IN_NOISE, least or None, most)


def add_ratio_curve(
    found: Findings, name: str, title: str, frequencies_hz: Sequence[float], ratios: Sequence[Ratio | None], reason: str
) -> None:
    """`reason` is for a ratio that is None. One that noise hides is missing too, and a mask goes by its bounds."""
    curve = np.array([ratio.least_db if ratio and ratio.is_clear else np.nan for ratio in ratios])
    bounds = np.array([(ratio.least_db, ratio.most_db) if ratio else (-np.inf, np.inf) for ratio in ratios]).T
    if all(ratios) and np.isnan(curve).any():
        reason = f"each that is missing is at least {bounds[0][np.isnan(curve)].min():.1f}: {IN_NOISE}"
    found.add_array(name, curve, reason)
    found.plots.append(Plot(name, FREQUENCY, title, np.array(frequencies_hz, float), curve, bounds=bounds))
