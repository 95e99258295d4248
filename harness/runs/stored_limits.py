"""Changes the limits of a stored run: to a plan's, or from the first release's to today's."""

from pathlib import Path

from ...scenarios.plan import Limit, PlannedTest
from ..config.settings import is_plan_file
from ..errors import InputError
from ..planning.catalogue import load_plan, select_tests
from ..planning.cell import Cell
from ..planning.limits import check_limits, condition_names
from .manifest import Manifest

# Earlier releases drew P.1100's two masks of convergence to 6 s, and measured 5.6 s. The standard asks for 5 s.
_CONVERGENCE_TESTS = ("p1100:11.11.4.", "p1100:11.11.5.")
_OVERLONG_END_S, _MEASURED_END_S = 6.0, 5.6


def _planned_id(cell: Cell) -> str:
    """The id of the cell's test in its plan: without the values that a sweep has added."""
    return cell.test.id.partition("[")[0] if cell.test.id.endswith("]") else cell.test.id


def with_built_in_limits(manifest: Manifest) -> Manifest:
    """The first release stored the built-in plans' advice as requirements, and no quality limit for fullband."""
    names = [name for name in manifest.settings.tests if not is_plan_file(name)]
    try:
        tests = {(test.id, test.procedure): test for test, _ in select_tests(names)}
    except InputError:  # not a run of ours as it was written, so its limits stay
        return manifest
    cells = []
    for cell in manifest.cells:
        if test := tests.get((_planned_id(cell), cell.test.procedure)):
            cell = cell.model_copy(update={"test": cell.test.model_copy(update={"limit": test.limit})})
        cells.append(cell)
    return manifest.model_copy(update={"cells": cells})


def with_reachable_masks(manifest: Manifest) -> Manifest:
    """Ends those masks where their stored curves end, since a mask that its curve does not reach cannot pass."""
    cells = []
    for cell in manifest.cells:
        if cell.test.id.startswith(_CONVERGENCE_TESTS):
            test = cell.test.model_copy(update={"limit": tuple(map(_shortened, cell.test.limit))})
            cell = cell.model_copy(update={"test": test})
        cells.append(cell)
    return manifest.model_copy(update={"cells": cells})


def _shortened(limit: Limit) -> Limit:
    lower, upper = (
        tuple((_MEASURED_END_S if time_s == _OVERLONG_END_S else time_s, bound) for time_s, bound in line)
        for line in (limit.lower, limit.upper)
    )
    return limit.model_copy(update={"lower": lower, "upper": upper})


def with_limits_of(plan: Path, manifest: Manifest, folder: Path) -> Manifest:
    """The run with a plan's limits. A test of the plan that has limits, and that the run lacks, is added as skipped."""
    tests = {(test.id, test.procedure): test for test in load_plan(plan)}
    unused = dict(tests)
    changed: dict[str, PlannedTest] = {}
    cells = []
    for cell in manifest.cells:
        keys = (cell.test.id, cell.test.procedure), (_planned_id(cell), cell.test.procedure)
        if key := next((key for key in keys if key in tests), None):
            if cell.test.id not in changed:
                changed[cell.test.id] = _limited_as(tests[key], cell.test, manifest)
            cell = cell.model_copy(update={"test": changed[cell.test.id]})
            unused.pop(key, None)
        cells.append(cell)
    if not changed:
        raise InputError(f"{plan} has no test with the id and procedure of one in {folder}.")
    for test in (test for test in unused.values() if test.limit):
        check_limits(test, None)
        reason = "the stored run has no test with this id and procedure"
        cells.append(
            cells[0].model_copy(update={"folder": f"{len(cells) + 1}-absent", "test": test, "skipped": reason})
        )
    return manifest.model_copy(update={"cells": cells})


def _limited_as(given: PlannedTest, stored: PlannedTest, manifest: Manifest) -> PlannedTest:
    test = stored.model_copy(update={"limit": given.limit, "segment": given.segment or stored.segment})
    profiles = (*given.conditions, *stored.conditions, *manifest.settings.profile) if test.takes_profiles else ()
    every = test.model_copy(update={"conditions": profiles, "radio": (*given.radio, *stored.radio)})
    check_limits(test, [*condition_names(every), *manifest.answers])
    return test
