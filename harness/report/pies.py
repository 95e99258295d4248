"""Quality pies (ITU-T P.505, as TS 103 189 7.2.1 describes it)."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ...scenarios import Result
from ...scenarios.plan import PlannedTest, Segment
from ...scenarios.quantities import QUANTITIES
from ...scenarios.results import bounds_in_words, margin_to
from .summary import shown

LIMIT_RADIUS = 1 / math.sqrt(2)

_MOST_SEGMENTS, _LEAST_RADIUS = 16, 0.12


@dataclass(frozen=True)
class Slice:
    number: int
    """Of its section in the report."""
    title: str
    path: str
    value: str
    target: str
    margin: float | None
    radius: float


@dataclass(frozen=True)
class Pie:
    title: str
    subject: str
    slices: list[Slice]

    def point(self, place: float, radius: float) -> tuple[float, float]:
        """Clockwise from the top, by the number of segments."""
        angle = 2 * math.pi * place / len(self.slices)
        return round(radius * math.sin(angle), 4), round(-radius * math.cos(angle), 4)

    def wedge(self, place: int, radius: float) -> str:
        """As an SVG path, in two arcs so that it can be a whole circle."""
        start, middle, end = ("{} {}".format(*self.point(place + part, radius)) for part in (0, 0.5, 1))
        return f"M0 0L{start}" + "".join(f"A{radius:.4f} {radius:.4f} 0 0 1 {to}" for to in (middle, end)) + "Z"


def _slice(number: int, segment: Segment, result: Result) -> Slice:
    value, unit = None if result.invalid_reason else result.values[segment.value], QUANTITIES[segment.value].unit
    assert not isinstance(value, list)
    margin = margin_to(value, segment.min, segment.max)
    radius = (
        0 if margin is None else min(max(LIMIT_RADIUS + margin / segment.span * (1 - LIMIT_RADIUS), _LEAST_RADIUS), 1)
    )
    target = f"{bounds_in_words(segment.min, segment.max)} ({segment.source})"
    return Slice(
        number,
        segment.title,
        result.path,
        shown(segment.value, value) + f" {unit}" * (value is not None),
        target,
        margin,
        radius,
    )


def pies(results: Sequence[Result], tests: Mapping[str, PlannedTest], networks: Sequence[str]) -> list[Pie]:
    """One for each test case, pair of devices, codec and network. Of a test's noises or signals, the worst is drawn."""
    groups: dict[tuple[str, ...], dict[tuple[str, str, str], Slice]] = {}
    for number, result in enumerate(results):
        network = result.condition if result.condition in networks else "reference"
        for segment in tests[result.test].segment:
            if segment.value in result.values and not result.is_derived:
                slices = groups.setdefault((segment.pie, result.device, result.codec, network), {})
                key, new = (result.test, segment.value, result.path), _slice(number, segment, result)
                slices[key] = min(slices.get(key, new), new, key=lambda each: each.radius)
    return [
        Pie(title, " · ".join(subject), list(slices.values())[first : first + _MOST_SEGMENTS])
        for (title, *subject), slices in groups.items()
        for first in range(0, len(slices), _MOST_SEGMENTS)
    ]
