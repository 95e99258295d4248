"""A signal over its distortion or its images, where the room's noise may lie in the same filters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...analysis.curves import to_db
from ..results import FREQUENCY, Findings, Plot
from ..terminal.heard_speech import MOST_NOISE_DB
from ..terminal.room import ROOM_MAY_COUNT

_NOISE_SCATTER = 2.0  # how much more noise a short measurement may hold than its estimate
_BEAT = 1.5  # two standard deviations of the cross term of a tone and noise, in `tone_power`'s filter


@dataclass(frozen=True)
class Ratio:
    """The standards count all noise as unwanted signal, so only the room's can make the two bounds differ."""

    least_db: float
    most_db: float
    is_clear: bool = True
    """Whether the room is so quiet that `least_db` is the ratio itself."""

    @classmethod
    def of(cls, wanted: float, unwanted: float, room: float, *, is_selective: bool = False) -> "Ratio":
        """From powers. `room` is the most that the room's noise can be of `unwanted`.

        Selective filters are so narrow that the noise adds to a tone in step or out of it, and so may also lower it.
        """
        beat = _BEAT * np.sqrt(unwanted * room) if is_selective else 0.0
        if room + beat <= unwanted * (1 - 10 ** (-MOST_NOISE_DB / 10)):
            ratio_db = float(to_db(wanted) - to_db(unwanted))
            return cls(ratio_db, ratio_db)
        certain = unwanted - _NOISE_SCATTER * room - beat
        most_db = float(to_db(wanted) - to_db(certain)) if certain > 0 else np.inf
        return cls(float(to_db(wanted) - to_db(unwanted + beat)), most_db, is_clear=False)

    @classmethod
    def worst(cls, ratios: Sequence["Ratio"]) -> "Ratio":
        lowest = min(ratios, key=lambda ratio: ratio.least_db)
        return replace(lowest, most_db=min(ratio.most_db for ratio in ratios))

    def add_to(self, found: Findings, name: str) -> None:
        if self.is_clear:
            return found.add(name, self.least_db)
        found.add_bounded(name, ROOM_MAY_COUNT, self.least_db, self.most_db if np.isfinite(self.most_db) else None)

    def add_percent_to(self, found: Findings, name: str) -> None:
        most, least = (100 * 10 ** (-ratio_db / 20) for ratio_db in (self.least_db, self.most_db))
        if self.is_clear:
            return found.add(name, most)
        found.add_bounded(name, ROOM_MAY_COUNT, least or None, most)


def add_ratio_curve(
    found: Findings, name: str, title: str, frequencies_hz: Sequence[float], ratios: Sequence[Ratio | None], reason: str
) -> None:
    """`reason` is for a ratio that is None. One that the room hides is missing too, and a mask goes by its bounds."""
    curve = np.array([ratio.least_db if ratio and ratio.is_clear else np.nan for ratio in ratios])
    bounds = np.array([(ratio.least_db, ratio.most_db) if ratio else (-np.inf, np.inf) for ratio in ratios]).T
    if all(ratios) and np.isnan(curve).any():
        reason = f"each that is missing is at least {bounds[0][np.isnan(curve)].min():.1f}: {ROOM_MAY_COUNT}"
    found.add_array(name, curve, reason)
    found.plots.append(Plot(name, FREQUENCY, title, np.array(frequencies_hz, float), curve, bounds=bounds))
