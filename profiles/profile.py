"""What happens to each 20 ms frame."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.floating[Any]]

FRAME_MS = 20.0
LOST = -1.0
MAX_DELAY_MS = 600_000.0
# A frame this much above the usual delay is of no more use in a call than a lost one.
AS_BAD_AS_LOST_MS = 400.0


class ProfileError(ValueError):
    """A profile, or the file or parameters that should give one, cannot be used."""


@dataclass(frozen=True)
class ProfileStatistics:
    """What a profile achieves. Delays are over the frames that arrive, and None if none does."""

    frames: int
    duration_s: float
    loss_percent: float
    mean_loss_burst_frames: float | None
    longest_loss_burst_frames: int
    min_ms: float | None
    mean_ms: float | None
    sigma_ms: float | None
    p95_ms: float | None
    p99_ms: float | None
    max_ms: float | None
    compensation_ms: float
    reordered: int
    duplicates: int


@dataclass(frozen=True, eq=False)
class Profile:
    """What a network does to each frame. It is indexed by RTP time, and wraps at its end.

    Args:
        name: How results and errors call it.
        delays_ms: For each 20 ms frame, its delay from 0 to 600000, or -1 if it is lost.
        duplicate_delays_ms: The delay of each frame's second copy, and -1 where there is none. By default no frame
            has one.
        description: Where it comes from, for the report.
        floor_ms: Where its model's delays begin, whatever the seed and the length. None if it has no model.

    Raises:
        ProfileError: There is no frame, a delay or the floor is out of range, or the two arrays differ in length.

    Example:
        >>> profile = Profile("mine", [40, 60, -1, 40])
        >>> len(profile), profile.compensation_ms
        (4, 40.0)
    """

    name: str
    delays_ms: FloatArray
    duplicate_delays_ms: FloatArray = field(default_factory=lambda: np.empty(0))
    description: str = ""
    floor_ms: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        delays_ms = np.array(self.delays_ms, dtype=float)
        duplicates_ms = np.array(self.duplicate_delays_ms, dtype=float)
        if delays_ms.ndim != 1 or not delays_ms.size:
            raise ProfileError(f"{self.name}: a profile needs at least one frame.")
        if not duplicates_ms.size:
            duplicates_ms = np.full(len(delays_ms), LOST)
        if duplicates_ms.shape != delays_ms.shape:
            raise ProfileError(f"{self.name}: give one duplicate delay per frame, -1 where there is no duplicate.")
        for column, values in (("delays_ms", delays_ms), ("duplicate_delays_ms", duplicates_ms)):
            if not np.all((values == LOST) | ((values >= 0) & (values <= MAX_DELAY_MS))):
                raise ProfileError(f"{self.name}: delays are 0 to {MAX_DELAY_MS:.0f} ms, or -1 for a lost frame.")
            values.flags.writeable = False
            object.__setattr__(self, column, values)
        if self.floor_ms is not None and not 0 <= self.floor_ms <= MAX_DELAY_MS:
            raise ProfileError(f"{self.name}: floor_ms is {self.floor_ms:g}. Give 0 to {MAX_DELAY_MS:.0f} ms.")

    def __len__(self) -> int:
        return len(self.delays_ms)

    @property
    def compensation_ms(self) -> float:
        """The delay that TS 26.132 8.10.4.2 counts as the network's: a model's floor, and else the least delay."""
        if self.floor_ms is not None:
            return float(self.floor_ms)
        both = np.concatenate([self.delays_ms, self.duplicate_delays_ms])
        return float(both[both >= 0].min()) if np.any(both >= 0) else 0.0

    def statistics(self) -> ProfileStatistics:
        """Measures the profile.

        Returns:
            Its loss, the distribution of its delays, and its reordered and duplicated frames.

        Example:
            >>> Profile("mine", [40, 60, -1, 40]).statistics().loss_percent
            25.0
        """
        lost = self.delays_ms == LOST
        arriving_ms = self.delays_ms[~lost]
        edges = np.flatnonzero(np.diff(lost, prepend=False, append=False))
        bursts = edges[1::2] - edges[::2]
        arrivals_ms = np.flatnonzero(~lost) * FRAME_MS + arriving_ms

        def percentile(percent: float) -> float | None:
            return float(np.percentile(arriving_ms, percent)) if arriving_ms.size else None

        return ProfileStatistics(
            frames=len(self),
            duration_s=len(self) * FRAME_MS / 1000,
            loss_percent=100 * int(lost.sum()) / len(self),
            mean_loss_burst_frames=float(bursts.mean()) if bursts.size else None,
            longest_loss_burst_frames=int(bursts.max(initial=0)),
            min_ms=percentile(0),
            mean_ms=float(arriving_ms.mean()) if arriving_ms.size else None,
            sigma_ms=float(arriving_ms.std()) if arriving_ms.size else None,
            p95_ms=percentile(95),
            p99_ms=percentile(99),
            max_ms=percentile(100),
            compensation_ms=self.compensation_ms,
            reordered=_overtaken(arrivals_ms),
            duplicates=int(np.sum(self.duplicate_delays_ms != LOST)),
        )


REFERENCE = "reference"
NO_IMPAIRMENT = Profile(REFERENCE, np.zeros(1), description="No delay, jitter or loss")


def _overtaken(arrivals_ms: FloatArray) -> int:
    """Counts the frames that arrive after a later frame (RFC 4737)."""
    earliest_later_ms = np.minimum.accumulate(arrivals_ms[::-1])[::-1][1:]
    return int(np.sum(arrivals_ms[:-1] > earliest_later_ms + 1e-6))


def keep_order(delays_ms: FloatArray) -> FloatArray:
    """Holds each frame back until the frames before it have arrived."""
    sent_ms = np.arange(len(delays_ms)) * FRAME_MS
    lost = delays_ms == LOST
    arrivals_ms = np.maximum.accumulate(np.where(lost, 0, sent_ms + delays_ms))
    return np.where(lost, LOST, np.round(arrivals_ms - sent_ms, 6))
