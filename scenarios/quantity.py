"""How a value describes itself: what it means, how it is shown, and how two runs of it are compared."""

from collections.abc import Container, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Literal, NamedTuple

from .results import Bounds, Value

RATED = "P.79 sum over thirds of an octave"
LIMITED_RANK = 100
"""The `Figure.rank` that a value has through a limit on it."""

_DECIBEL_UNITS = frozenset({"dB", "dB/s", "dBov", "dBm0", "dBV", "dBPa"})
_DIGITS_BY_UNIT = {"Hz": 0, "ms": 1, "s": 1, "ppm": 1}


class Figure(NamedTuple):
    """Marks a value that can stand for a whole result. Of several in one result, the lowest `rank` is shown."""

    rank: int
    label: str


class Series(NamedTuple):
    """Marks a list whose mean is compared between runs."""

    mean_title: str
    """It is the title of a single value only where the two numbers are the same too."""
    entry: Literal["sentence", "pair", "call"] | None = None
    """What one entry is measured on, if that is always the same."""


@dataclass(frozen=True)
class Quantity:
    """All that is known of one value of a result, whichever test gives it."""

    title: str
    unit: str
    method: str
    clause: str = "voipbench"
    _: KW_ONLY
    digits: int | None = None
    """The decimals to show, if they are not those of its unit."""
    names: Mapping[float, str] = field(default_factory=dict)
    """What to show in place of each number, for a value that is a category."""
    heading: str = ""
    """Only a headline value has one: the short heading of its column in a run's table, on one or two lines."""
    heading_needs: str = ""
    """The name of another value, if it is a headline only in a table that has that one too."""
    figure: Figure | None = None
    scenario_label: str = ""
    """Its label in a table of codecs against radio conditions, if it stands there."""
    interval: str = ""
    """The name of the value that gives half of its 95 % interval, if any does."""
    better: Literal["higher", "lower"] | None = None
    """Which way is good. It is declared for the values that are compared and mapped by default."""
    least_worsening: float | None = None
    """For a value that is no delay or score, and that `compare` is to watch: the change for the worse that matters."""
    is_mapped: bool = False
    """Whether the report of a matrix has a heat map of it."""
    is_main_delay: bool = False
    """Whether it is the delay that the report of a matrix plots against quality."""
    is_margin: bool = False
    """Whether it is a curve's distance to its mask."""
    series: Series | None = None
    extreme_of: tuple[str, ...] = ()
    """The series whose mean can hardly move while this value gets worse."""
    needs_steady_buffer: bool = False
    """Whether it is missing from a call in which the reference client's buffer ran empty or full."""
    needs_time_base: bool = False
    """Whether it changes if the whole recording is shifted against the packets. With an unknown start it is null."""
    follows_volume: bool = False
    """Whether it moves with the volume control by its nature, so that one limit cannot hold at every volume."""

    @property
    def is_in_decibels(self) -> bool:
        return self.unit in _DECIBEL_UNITS

    def is_headline_among(self, names: Container[str]) -> bool:
        return bool(self.heading) and (not self.heading_needs or self.heading_needs in names)

    @property
    def label(self) -> str:
        """The word or two that stand before the value where it is a result's one figure."""
        if self.figure:
            return self.figure.label
        return "margin" if self.is_margin else self.title.lower()

    def shown(self, value: Value, bounds: Bounds | None = None) -> str:
        """The value as text, with no unit. Its bounds, or else a dash, stand for one that is missing."""
        if value is None and bounds:
            least, most = bounds
            if least is None or most is None:
                return f"≤ {self.shown(most)}" if least is None else f"≥ {self.shown(least)}"
            return f"{self.shown(least)} to {self.shown(most)}"
        if isinstance(value, list):
            return ", ".join(map(self.shown, value))
        if value is None:
            return "–"  # noqa: RUF001
        if isinstance(value, int):
            return str(value)
        if self.names:
            return self.names.get(value, f"{value:g}")
        digits = _DIGITS_BY_UNIT.get(self.unit, 2) if self.digits is None else self.digits
        return f"{round(value, digits) + 0.0:.{digits}f}"  # adding 0.0 turns -0.0 into 0.0

    def with_unit(self, value: Value, bounds: Bounds | None = None) -> str:
        """The value as text, followed by the unit unless nothing is known of it."""
        return self.shown(value) if value is None and not bounds else f"{self.shown(value, bounds)} {self.unit}"


def margin(title: str, figure: Figure | None = None) -> Quantity:
    """The value by which a curve is held to its mask."""
    return Quantity(title, "dB", "least distance to the limit; negative outside", is_margin=True, figure=figure)


def by_name(by_clause: Mapping[str, Mapping[str, Quantity]]) -> dict[str, Quantity]:
    """Flattens a table that is grouped by clause, and gives each quantity the clause of its group."""
    return {
        name: replace(quantity, clause=clause)
        for clause, group in by_clause.items()
        for name, quantity in group.items()
    }
