"""Works out the whole state of the bench for each cell, so that none rests on the one before it."""

from collections.abc import Mapping

from ...scenarios.actions import SETTINGS, BenchState, why_mistyped
from ...scenarios.bench import Values
from ..devices.base import Device
from ..errors import InputError
from ..lab.lab import Lab


def check_actions(test_id: str, planned: Mapping[str, Values], device: Device, lab: Lab | None) -> None:
    own = lab.file.actions.keys() - device.controls if lab else set()
    for name, values in planned.items():
        if fault := why_mistyped(name, values, own):
            raise InputError(f"{test_id}: {fault}")


class States:
    """Is asked in the order in which the cells run."""

    def __init__(self) -> None:
        self._left: dict[Lab, dict[str, str]] = {}

    def next(
        self, test_id: str, planned: Mapping[str, Values], device: Device, lab: Lab
    ) -> tuple[BenchState, dict[str, str]]:
        """The state to apply, and the words that record it."""
        check_actions(test_id, planned, device, lab)
        # `sim` lies at its best spot on the ear until a test shifts it, and a shift of 0 need not be that spot.
        controls = lab.file.actions.keys() | (device.controls if "shift" in planned else device.controls - {"shift"})
        state = BenchState.for_test(planned, controls)
        # An action of the user's own has no rest that we know, so what it last set is recorded until it is set again.
        left = self._left.setdefault(lab, {})
        words = left | state.in_words()
        left |= {name: f"{text} (left by {test_id})" for name, text in state.in_words().items() if name not in SETTINGS}
        return state, words
