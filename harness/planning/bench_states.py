"""Works out the whole state of the bench for each cell, so that none rests on the one before it."""

from collections.abc import Mapping
from dataclasses import replace

from ...scenarios.actions import SETTINGS, BenchState, why_mistyped
from ...scenarios.bench import Values
from ..devices.site import Side
from ..errors import InputError
from .cell import PlannedCell, PlannedEnd


class BenchStates:
    """Must be given the cells in the order in which they run."""

    def __init__(self) -> None:
        self._left: dict[Side, dict[str, str]] = {"A": {}, "B": {}}

    def applied_to(self, planned: PlannedCell) -> PlannedCell:
        """The cell with each end's state. One that makes no calls leaves the bench alone, but is still checked."""
        test = planned.cell.test
        subject = planned.ends[0] if planned.ends else None
        _check_actions(test.id, test.actions, subject)
        if planned.cell.why_skipped or not subject:
            return planned
        subject, words = self._next(test.id, test.actions, subject)
        ends = [subject]
        if test.pair:
            _check_actions(test.id, test.pair.actions, planned.ends[1])
            other, far_words = self._next(test.id, test.pair.actions, planned.ends[1])
            ends.append(other)
            words |= {f"other terminal's {name}": text for name, text in far_words.items()}
        return replace(planned, cell=planned.cell.model_copy(update={"settings": words}), ends=tuple(ends))

    def _next(self, test_id: str, actions: Mapping[str, Values], end: PlannedEnd) -> tuple[PlannedEnd, dict[str, str]]:
        """The end with its state, and the words that record it."""
        # `sim` lies at its best spot on the ear until a test shifts it, and a shift of 0 need not be that spot.
        controls = end.controls if "shift" in actions else end.bench.actions | (end.device.controls - {"shift"})
        state = BenchState.for_test(actions, controls)
        # An action of the user's own has no rest that we know, so what it last set is recorded until it is set again.
        left = self._left[end.station.side]
        words = left | state.in_words()
        left |= {name: f"{text} (left by {test_id})" for name, text in state.in_words().items() if name not in SETTINGS}
        return replace(end, state=state), words


def _check_actions(test_id: str, actions: Mapping[str, Values], end: PlannedEnd | None) -> None:
    users_own = end.bench.actions - end.device.controls if end else frozenset()
    for name, values in actions.items():
        if fault := why_mistyped(name, values, users_own):
            raise InputError(f"{test_id}: {fault}")
