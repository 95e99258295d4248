"""From what a user writes after `voipbench run` to tests."""

from collections import Counter
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from ...scenarios.plan import BUILT_IN_PLANS, Plan, PlannedTest
from ..config.settings import is_plan_file
from ..config.specs import read_toml, suggest
from ..errors import InputError


def load_plan(path: Path) -> tuple[PlannedTest, ...]:
    return read_toml(path, Plan).test


@cache
def _built_in_plan(path: Path) -> tuple[PlannedTest, ...]:
    """A built-in plan is read only once in a process. A user's plan is not, since it may change between runs."""
    return load_plan(path)


def built_in_tests() -> list[PlannedTest]:
    return [test for path in BUILT_IN_PLANS for test in _built_in_plan(path)]


def _is_under(id_: str, name: str) -> bool:
    return id_ == name or id_.startswith((f"{name}:", f"{name}.", f"{name}_"))


def select_tests(names: Sequence[str]) -> list[tuple[PlannedTest, Path]]:
    """Each test, with the folder in which to look for its profile files. A prefix stands for all tests under it."""
    # Most runs name only the three basic tests, which the first plan has.
    known = {test.id: test for test in _built_in_plan(BUILT_IN_PLANS[0])}
    if not known.keys() >= {*names}:
        known = {test.id: test for test in built_in_tests()}
    selected: list[tuple[PlannedTest, Path]] = []
    for name in dict.fromkeys(names):
        under = [test for test in known.values() if any(_is_under(each, name) for each in (test.id, *test.groups))]
        if under:
            selected += [(test, Path()) for test in under if (test, Path()) not in selected]
        elif is_plan_file(name):
            selected += [(test, Path(name).parent) for test in load_plan(Path(name))]
        else:
            choices = known if ":" in name else dict.fromkeys(id_.partition(":")[0] for id_ in known)
            raise InputError(f'"{name}" is not a test or a plan file. {suggest(name, choices)}')
    ids = [test.id for test, _ in selected]
    if twice := [name for name, count in Counter(ids).items() if count > 1]:
        raise InputError(f'Two tests have the id "{twice[0]}". Give each its own.')
    return selected
