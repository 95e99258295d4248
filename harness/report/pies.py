"""Quality pies (ITU-T P.505, as TS 103 189 7.2.1 describes it)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ...profiles.profile import REFERENCE
from ...scenarios import Result
from ...scenarios.plan import PlannedTest, Segment
from ...scenarios.quantities import QUANTITIES
from ...scenarios.results import Bounds, bounds_in_words, margin_to

LIMIT_RADIUS = 1 / math.sqrt(2)
"""The radius of a slice whose value is exactly at its target."""

_MOST_SEGMENTS = 16
_LEAST_RADIUS = 0.12


@dataclass(frozen=True)
class Slice:
    """One value against its target. The better the value, the longer the slice."""

    number: int
    """The number of the result's section in the report."""
    title: str
    path: str
    value: str
    target: str
    margin: float | None
    radius: float


@dataclass(frozen=True)
class Pie:
    """The slices of one test case, and their geometry in a circle of radius 1."""

    title: str
    subject: str
    slices: list[Slice]

    def point(self, place: float, radius: float) -> tuple[float, float]:
        """The x and y at `radius`, `place` slices clockwise from the top."""
        angle = 2 * math.pi * place / len(self.slices)
        return round(radius * math.sin(angle), 4), round(-radius * math.cos(angle), 4)

    def wedge(self, place: int, radius: float) -> str:
        """The SVG path of one slice. It has two arcs, so that it can be a whole circle."""
        start, middle, end = ("{} {}".format(*self.point(place + part, radius)) for part in (0, 0.5, 1))
        return f"M0 0L{start}" + "".join(f"A{radius:.4f} {radius:.4f} 0 0 1 {to}" for to in (middle, end)) + "Z"


def _slice(number: int, segment: Segment, result: Result) -> Slice:
    value = None if result.invalid_reason else result.values[segment.value]
    assert not isinstance(value, list)
    bounds = None if result.invalid_reason else result.bounds.get(segment.value)
    margin = _least_margin(bounds, segment) if bounds else margin_to(value, segment.min, segment.max)
    radius = 0.0
    if margin is not None:
        radius = min(max(LIMIT_RADIUS + margin / segment.span * (1 - LIMIT_RADIUS), _LEAST_RADIUS), 1)
    target = f"{bounds_in_words(segment.min, segment.max)} ({segment.source})"
    text = QUANTITIES[segment.value].with_unit(value, bounds)
    return Slice(number, segment.title, result.path, text, target, margin, radius)


def _least_margin(bounds: Bounds, segment: Segment) -> float | None:
    """For a value of which only bounds are known: the margin that it surely has, if it surely meets its target."""
    least, most = bounds
    margins = [margin_to(least, segment.min, None)] if segment.min is not None else []
    margins += [margin_to(most, None, segment.max)] if segment.max is not None else []
    sure = [margin for margin in margins if margin is not None and margin >= 0]
    return min(sure) if len(sure) == len(margins) else None


def pies(results: Sequence[Result], tests: Mapping[str, PlannedTest], networks: Sequence[str]) -> list[Pie]:
    """A pie for each test case, pair of devices, codec and network. A test's worst noise or signal is drawn."""
    groups: dict[tuple[str, ...], dict[tuple[str, str, str], Slice]] = {}
    for number, result in enumerate(results):
        network = result.condition if result.condition in networks else REFERENCE
        for segment in tests[result.test].segment:
            if segment.value in result.values and not result.is_derived:
                slices = groups.setdefault((segment.pie, result.device, result.codec, network), {})
                key = result.test, segment.value, result.path
                new = _slice(number, segment, result)
                slices[key] = min(slices.get(key, new), new, key=lambda each: each.radius)
    return [
        Pie(title, " · ".join(subject), list(slices.values())[first : first + _MOST_SEGMENTS])
        for (title, *subject), slices in groups.items()
        for first in range(0, len(slices), _MOST_SEGMENTS)
    ]
