"""Both earphones of a binaural headset, where a limit holds for each and the worse one is reported."""

from ...analysis.signal import FloatArray
from ..bench import Bench, Interface, Point, Recording
from ..directions import RECEIVE, Direction
from ..results import Findings

ONE_EAR = "the bench records one ear: add second_ear to the bench file"
SECOND_NOT_MEASURED = f"the second earphone was not measured, since {ONE_EAR}"


def outputs(bench: Bench, direction: Direction) -> list[Point]:
    """The points at which to record the device."""
    has_second = direction is RECEIVE and bench.interface.is_binaural and Point.SECOND_EAR in bench.points
    return [direction.recorded, Point.SECOND_EAR] if has_second else [direction.recorded]


def heard_at_outputs(made: Recording, direction: Direction, interface: Interface, found: Findings) -> list[FloatArray]:
    """The recordings at `outputs`. It notes in `found` whether they cover a binaural headset."""
    first = made.audio[direction.recorded]
    if direction is not RECEIVE or not interface.is_binaural:
        return [first]
    if Point.SECOND_EAR not in made.audio:
        found.caveats.append(SECOND_NOT_MEASURED)
        return [first]
    found.notes.append("Both earphones were measured, and each value is that of the worse one.")
    return [first, made.audio[Point.SECOND_EAR]]
