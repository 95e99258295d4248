"""Refuses a matrix that is too large, by counting it before any part of it is made."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from ...scenarios.procedures import PROCEDURES
from ..config.settings import Settings
from ..errors import InputError
from .catalogue import select_tests

MOST_CELLS = 100_000
MOST_CALLS = 1_000_000
# A cell holds all its profiles and their calls' packet logs in memory.
MOST_CONDITIONS = 2000
MOST_FRAMES = 50_000_000

_FRAMES = re.compile(r"[:,] *frames *= *([0-9]{1,7})\b")


@dataclass(frozen=True)
class MatrixCounts:
    """How many of each the sweeps will make."""

    devices: int
    codecs: int
    profiles: int
    seeds: int
    parameters: int = 1


def check_size(settings: Settings, counts: MatrixCounts) -> None:
    """Codecs are counted as they are given, and calls as those of `jitter`: the short ones, and one a condition."""
    cells = calls = 0
    for test, _ in select_tests(settings.tests):
        conditions = (counts.profiles or len(test.conditions)) if test.takes_profiles else 0
        _refuse_above(MOST_CONDITIONS, conditions, f"conditions in {test.id}", "Sweep seed, or split it into runs.")
        rows = counts.codecs if "codec" in settings.model_fields_set else len(test.codecs) or 1
        is_video = PROCEDURES[test.procedure].is_video
        own_cells = counts.parameters * counts.seeds * (1 if is_video else counts.devices * rows)
        if test.pair or is_video:  # each condition is a cell of its own
            own_cells *= 1 + conditions
            conditions = 0
        cells += own_cells
        calls += own_cells * (settings.calls_in(test) + 1 + conditions)
    _refuse_above(MOST_CELLS, cells, "cells", "Split it into runs.")
    _refuse_above(MOST_CALLS, calls, "calls", "Split it into runs.")


def check_frames(profiles: Iterable[str]) -> None:
    """Refuses models whose own `frames` add up to too many."""
    frames = sum(int(found[1]) for spec in profiles if (found := _FRAMES.search(spec)))
    _refuse_above(MOST_FRAMES, frames, "frames in its profiles", "Give fewer or shorter ones.")


def _refuse_above(limit: int, count: int, what: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"The matrix has more than {limit} {what}: {count}. {remedy}")
