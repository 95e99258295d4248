"""What a stream's packets say about when they were sent.

There are four witnesses to the time between two packets: their sequence numbers, their timestamps, the audio that they
hold, and their arrival. The network can only change the last, and only by holding packets back for a while.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..drift import Floats
from ..files import Integers
from ..reader import Table
from .discontinuities import Break, Cause, Discontinuity

ROUTE_CHANGE_S = 0.25
"""Up to this much, a lasting change of delay is an everyday change of route."""
LONGEST_PATH_S = 1.0
"""No route is longer than another by more than this. Only a queue holds more, and a queue drains."""


@dataclass(frozen=True)
class Evidence:
    """A stream's packets of sound or picture, in sequence order."""

    rows: Table
    numbers: Integers
    """Their places among all the stream's packets."""
    arrivals_s: Floats
    """From the stream's first packet of any kind."""
    durations_s: Floats
    is_stated: Integers
    """Whether the duration is the payload's own, and not just the usual step of the timestamps."""
    is_silence: Integers
    is_audio: bool
    steps_s: Floats
    """The sender's time from each packet to the next: by the timestamps at first, and then as it is corrected."""
    is_untimed: Integers
    """The steps of which the timestamps say nothing, as where the clock rate changes."""
    counts: Integers
    """The step of the sequence number from each packet to the next."""
    missing: Integers
    """How many of those numbers never came."""

    @cached_property
    def sent_s(self) -> Floats:
        return np.concatenate([[0], np.cumsum(self.steps_s)])

    @cached_property
    def delays_s(self) -> Floats:
        """Right but for a constant."""
        return self.arrivals_s - self.sent_s

    @cached_property
    def spare_s(self) -> Floats:
        """The part of each step that the packet before it does not fill."""
        return self.steps_s - self.durations_s[:-1]

    @cached_property
    def resumes(self) -> Integers:
        """For each step, whether a marker says that speech resumes after it. Markers on many packets say nothing."""
        markers = self.rows["marker"][1:]
        return markers & (markers.mean() < 0.2)

    def with_steps(self, steps_s: Floats) -> "Evidence":
        return replace(self, steps_s=steps_s)

    def after(self, row: int, kind: Break, cause: Cause, duration_s: float, packets: int, text: str) -> Discontinuity:
        """A discontinuity that begins when the packet after `row` was due."""
        time_s = float(self.arrivals_s[row] + self.durations_s[row])
        return Discontinuity(round(time_s, 3), kind, cause, round(float(duration_s), 3), int(packets), text)


def in_words(duration_s: float) -> str:
    return f"{1000 * duration_s:.0f} ms" if duration_s < 0.9995 else f"{duration_s:,.1f} s"


def lowest_in_blocks(values_s: Floats, firsts: Integers) -> Integers:
    """The place of the least value in each block. `firsts` are the places where the blocks begin."""
    least_s = np.repeat(np.minimum.reduceat(values_s, firsts), np.diff(firsts, append=len(values_s)))
    places = np.flatnonzero(values_s == least_s)
    return places[np.searchsorted(places, firsts)]


def least_from_each_on(values_s: Floats) -> Floats:
    """For each value, the least of it and all that follow."""
    return np.minimum.accumulate(values_s[::-1])[::-1]
