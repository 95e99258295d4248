"""The room's own noise, which the measuring microphone shows, and which a device is not to fail by."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ...analysis.curves import Points, to_db, weighting_db
from ...analysis.response import band_gains
from ...analysis.signal import FloatArray, excerpt
from ...analysis.spectra import mean_spectrum
from .. import stimuli
from ..bench import FULL_RATE, Bench, Interface, Point, Recording
from ..directions import SEND, Direction
from ..ear import corrected
from ..results import Findings, Plot
from .calls import samples

ROOM_MAY_COUNT = "the room's own noise may be a part of it"
NOT_RECORDED = "The room's own noise is a part of the result. A measuring microphone would show how large a part."
MOST_ROOM_DB = 0.1
"""By how much the room may move a level that is given as a number."""
LOUDEST_ROOM_DBPA = -64.0
"""A-weighted, for idle noise (TS 26.132 6.1.1, P.1100 11.7)."""
# Two microphones never hear the same noise, so a lower bound takes off more than the one of them shows.
_MARGIN = 1.5


def room_microphone(bench: Bench) -> list[Point]:
    """The point to keep, where the bench has it."""
    return [Point.UNPROCESSED] if bench.interface.kind == "acoustic" and Point.UNPROCESSED in bench.points else []


@dataclass(frozen=True)
class Room:
    """The room's noise, and the most that the way to a device's output can make of it.

    An earpiece that covers the ear and a device's noise reduction both leave less.
    """

    pieces: Sequence[FloatArray]
    gains: Points
    input_db: float

    @classmethod
    def in_call(
        cls,
        made: Recording,
        direction: Direction,
        interface: Interface,
        spans: Sequence[slice],
        css_end_s: float,
        delay_s: float,
    ) -> "Room | None":
        """At times when nothing was played. The lead of three CSS, and its delay, show the device's gain in sending."""
        if Point.UNPROCESSED not in made.audio or interface.output_db is None:
            return None
        microphone = made.audio[Point.UNPROCESSED]
        gains: Points = ((1000, interface.input_db - interface.output_db),)
        if direction is SEND:
            start, length = samples(css_end_s - stimuli.CSS_LEAD_S), samples(stimuli.CSS_LEAD_S)
            sent = excerpt(made.audio[SEND.recorded], start + samples(delay_s), length)
            response = band_gains(excerpt(microphone, start, length), sent, FULL_RATE, 3, (50, 20000))
            known = ~np.isnan(response.gains_db)
            gains = tuple(zip(response.frequencies_hz[known], response.gains_db[known], strict=True))
        return cls(
            [excerpt(microphone, span.start, span.stop - span.start) for span in spans], gains, interface.input_db
        )

    def at_the_output(self) -> list[FloatArray]:
        return [corrected(piece, FULL_RATE, self.gains) for piece in self.pieces]

    def level_dbpa(self) -> float:
        """A-weighted."""
        spectrum = mean_spectrum(self.pieces, FULL_RATE)
        return spectrum.weighted(weighting_db("A", spectrum.frequencies_hz)).level_db() + self.input_db


def add_curve(found: Findings, plot: Plot, is_hidden: NDArray[np.bool_], cause: str, unless: str) -> None:
    """Adds a plot that has bounds, and its values. Those that are hidden have `cause` as their reason."""
    plot = replace(plot, y=np.where(is_hidden, np.nan, plot.y))
    found.add_array(plot.name, plot.y, cause if is_hidden.any() else unless)
    found.plots.append(plot)


def least_without(total_db: FloatArray, room_db: FloatArray) -> FloatArray:
    """The least that is left of each level without the room's. Minus infinity where the room may be all of it."""
    shares = 10 ** ((room_db - total_db) / 10)
    is_clear = shares < 1 - 10 ** (-MOST_ROOM_DB / 10)
    left = 1 - np.where(is_clear, 1, _MARGIN) * shares
    return np.where(left > 1 / 4, total_db + to_db(np.maximum(left, 0)), -np.inf)


def add_level(found: Findings, name: str, total_db: FloatArray | float, room_db: FloatArray | float | None) -> None:
    """The highest of the levels, or its bounds if the room may have raised it."""
    most_db = float(np.max(total_db))
    least_db = most_db if room_db is None else float(least_without(np.asarray(total_db), np.asarray(room_db)).max())
    if most_db - least_db <= MOST_ROOM_DB:
        found.add(name, most_db)
    else:
        found.add_bounded(name, ROOM_MAY_COUNT, least_db if np.isfinite(least_db) else None, most_db)
