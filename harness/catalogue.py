"""From what a user writes after `voipbench run` to tests."""

import tomllib
from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from ..scenarios.plan import BUILT_IN_PLANS, PlannedTest, read_plan
from .errors import InputError
from .specs import first_fault, suggest


def load_plan(path: Path) -> tuple[PlannedTest, ...]:
    try:
        return read_plan(path).test
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: {error}.") from error
    except ValidationError as error:
        raise InputError(f"{path}: {first_fault(error)}") from error


def built_in_tests() -> list[PlannedTest]:
    return [test for path in BUILT_IN_PLANS for test in load_plan(path)]


def select_tests(names: Sequence[str]) -> list[tuple[PlannedTest, Path]]:
    """Each test, with the folder in which to look for its profile files."""
    known = {test.id: test for test in built_in_tests()}
    selected: list[tuple[PlannedTest, Path]] = []
    for name in dict.fromkeys(names):
        if name in known:
            selected.append((known[name], Path()))
        elif name.lower().endswith(".toml"):
            selected += [(test, Path(name).parent) for test in load_plan(Path(name))]
        else:
            raise InputError(f'"{name}" is not a test or a plan file. {suggest(name, known)}')
    ids = [test.id for test, _ in selected]
    if twice := [name for name in ids if ids.count(name) > 1]:
        raise InputError(f'Two tests have the id "{twice[0]}". Give each its own.')
    return selected
