"""What a level shows of a signal when noise lies under it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .curves import to_db
from .signal import FloatArray

HUM_CORNER_HZ = 150.0
# It stands for a level of no power at all. Unlike minus infinity it can be subtracted from itself, and sorted.
_NOTHING_DB = -1000.0


def hum_filter_gains(frequencies_hz: FloatArray, corner_hz: float = HUM_CORNER_HZ) -> FloatArray:
    """Amplitude factors. By default they take 22 dB off at 100 Hz, 45 dB at 63 Hz, and under 1.5 dB from 200 Hz up.

    A steeper filter would ring, and smear the moment at which a switch opens.
    """
    ratios = (frequencies_hz / corner_hz) ** 6
    return ratios / (1 + ratios)


@dataclass(frozen=True)
class Bracket:
    """A quantity in dB, or a row of them, with the least and the most that the noise lets it be."""

    least: FloatArray
    likely: FloatArray
    most: FloatArray

    @classmethod
    def exact(cls, values_db: ArrayLike) -> "Bracket":
        return cls(*[np.asarray(values_db, float)] * 3)

    def __sub__(self, other: "Bracket") -> "Bracket":
        return Bracket(self.least - other.most, self.likely - other.likely, self.most - other.least)

    def __getitem__(self, chosen: slice | int | NDArray[np.intp] | NDArray[np.bool_]) -> "Bracket":
        return self.reduced(lambda values_db: values_db[chosen])

    def reduced(self, statistic: Callable[[FloatArray], ArrayLike]) -> "Bracket":
        """The statistic must not fall when one of its inputs rises. A maximum and a percentile do not."""
        return Bracket(*(np.asarray(statistic(values_db)) for values_db in (self.least, self.likely, self.most)))

    def where(self, chosen: NDArray[np.bool_], other: "Bracket") -> "Bracket":
        """Its own entries where they are chosen, and the other's elsewhere."""
        pairs = zip((self.least, self.likely, self.most), (other.least, other.likely, other.most), strict=True)
        return Bracket(*(np.where(chosen, own, others) for own, others in pairs))

    def bounds(self) -> tuple[float | None, float | None]:
        """Of a single quantity. None stands for a side that the noise leaves open."""
        least, most = (None if abs(db) > -_NOTHING_DB / 2 else float(db) for db in (self.least, self.most))
        return least, most


@dataclass(frozen=True)
class Floor:
    """The power of the noise, on the meter that reads the signal. It may have an entry for each band."""

    mean: float | FloatArray
    peak: float | FloatArray
    beat: float = 0.0
    """How far the noise moves a signal's amplitude, as the two add up in step or out of it."""

    @classmethod
    def of(cls, quiet_powers: FloatArray) -> "Floor":
        """The fewer samples a meter averages, the more the noise wavers on it, and the more it beats with a signal."""
        mean, peak = float(quiet_powers.mean()), float(quiet_powers.max())
        return cls(mean, peak, max(peak - mean, 0) / (2 * mean) ** 0.5 if mean else 0.0)

    def with_leak(self, power: float) -> "Floor":
        """With another sound of up to this power, which may or may not be there."""
        return replace(self, peak=self.peak + max(power, 0))

    def hides(self, powers: FloatArray) -> NDArray[np.bool_]:
        """Where the signal in these powers may be no stronger than the noise."""
        return powers < 2 * self.peak

    def levels_db(self, powers: FloatArray) -> Bracket:
        """Of the signal alone. No noise is taken off the most, since a device may gate it."""
        least = np.sqrt(np.maximum(powers - self.peak, 0)) - self.beat
        least_db = np.where((least >= 0) & (powers >= self.peak), to_db(least**2), _NOTHING_DB)
        likely_db = to_db(np.maximum(powers - self.mean, powers / 10))
        return Bracket(np.minimum(least_db, likely_db), likely_db, to_db((np.sqrt(powers) + self.beat) ** 2))
