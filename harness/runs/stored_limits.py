"""Changes the limits of a stored run: to a plan's, or from the first release's to today's."""

from pathlib import Path

from ...scenarios.plan import PlannedTest
from ..errors import InputError
from ..planning.catalogue import load_plan, select_tests
from ..planning.cell import Cell
from ..planning.limits import check_limits, condition_names
from .manifest import Manifest


def _planned_id(cell: Cell) -> str:
    """Without the values that a sweep has added."""
    return cell.test.id.partition("[")[0] if cell.test.id.endswith("]") else cell.test.id


def take_built_in_limits(manifest: Manifest) -> None:
    """The first release stored the built-in plans' advice as requirements, and no quality limit for fullband."""
    names = [name for name in manifest.settings.tests if not name.lower().endswith(".toml")]
    try:
        tests = {(test.id, test.procedure): test for test, _ in select_tests(names)}
    except InputError:  # not a run of ours as it was written, so its limits stay
        return
    for cell in manifest.cells:
        if test := tests.get((_planned_id(cell), cell.test.procedure)):
            cell.test = cell.test.model_copy(update={"limit": test.limit})


def take_limits_of(plan: Path, manifest: Manifest, folder: Path) -> None:
    """A test of the plan that has limits, and that the run lacks, is added as skipped."""
    tests = {(test.id, test.procedure): test for test in load_plan(plan)}
    unused, changed = dict(tests), dict[str, PlannedTest]()
    for cell in manifest.cells:
        key = cell.test.id, cell.test.procedure
        if (key := key if key in tests else (_planned_id(cell), cell.test.procedure)) in tests:
            if cell.test.id not in changed:
                changed[cell.test.id] = _with_limits_of(tests[key], cell.test, manifest)
            cell.test = changed[cell.test.id]
            unused.pop(key, None)
    if not changed:
        raise InputError(f"{plan} has no test with the id and procedure of one in {folder}.")
    for test in (test for test in unused.values() if test.limit):
        check_limits(test, None)
        absent = {
            "folder": f"{len(manifest.cells) + 1}-absent",
            "test": test,
            "skipped": "the stored run has no test with this id and procedure",
        }
        manifest.cells.append(manifest.cells[0].model_copy(update=absent))


def _with_limits_of(given: PlannedTest, stored: PlannedTest, manifest: Manifest) -> PlannedTest:
    test = stored.model_copy(update={"limit": given.limit, "segment": given.segment or stored.segment})
    profiles = (*given.conditions, *stored.conditions, *manifest.settings.profile) if test.takes_profiles else ()
    every = test.model_copy(update={"conditions": profiles, "radio": (*given.radio, *stored.radio)})
    check_limits(test, [*condition_names(every), *manifest.answers])
    return test
