"""Writes a plan's matrix and the sweeps out as plain lists of devices, codecs, profiles and seeds."""

import itertools
import math
import os
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from pathlib import Path
from typing import Any

from ...scenarios.plan import Plan, PlannedTest
from ..config.secret_words import COMMAND_KINDS
from ..config.settings import Settings
from ..config.specs import read_toml, validated
from ..errors import InputError
from ..inputs.profile_sources import is_built_in
from .matrix_size import MOST_CELLS, MatrixCounts, check_frames, check_size

_SWEPT = ("device", "codec", "profile")
_PARAMETER = "parameters."  # how the name of a sweep over a test's parameter begins
_NUMBER = r"\s*(-?[0-9]{1,12}(?:\.[0-9]{1,9})?)\s*"

Coordinates = dict[str, dict[str, str]]
"""The swept values, by the device, codec, profile or test that has them."""


def parse_sweeps(texts: Sequence[str]) -> dict[str, list[str]]:
    """The values of each sweep, by its name. A text is `NAME=A,B,C` or `NAME=FIRST:LAST[:STEP]`."""
    sweeps: dict[str, list[str]] = {}
    for text in texts:
        name, _, listed = (part.strip() for part in text.partition("="))
        if not re.fullmatch(r"((device|profile|parameters)\.)?\w+", name) or not listed or name in sweeps:
            raise InputError(f'--sweep "{text}": give each name once, as in device.depth_ms=20,40 or seed=1:10.')
        values: list[str] = []
        for part in listed.split(","):
            values += _values(text, part.strip())
            if len(values) > MOST_CELLS:
                raise InputError(f"--sweep {name}: more than {MOST_CELLS} values. Split it into runs.")
        sweeps[name] = list(dict.fromkeys(values))
        # No matrix within the limits has this many, so the other sweeps need not be written out.
        if sum(map(len, sweeps.values())) > 3 * MOST_CELLS:
            raise InputError(f"The sweeps give more than {MOST_CELLS} combinations. Split them into runs.")
    return sweeps


def _values(text: str, part: str) -> list[str]:
    if not (bounds := re.fullmatch(f"{_NUMBER}:{_NUMBER}(?::{_NUMBER})?", part)):
        return [part] if part else []
    first, last, step = (Decimal(number or 1) for number in bounds.groups())
    if step <= 0 or not 0 <= (last - first) / step < MOST_CELLS:
        raise InputError(f'--sweep "{text}": a range must rise, in at most {MOST_CELLS} steps.')
    return [f"{(first + index * step).normalize():f}" for index in range(int((last - first) / step) + 1)]


def _combinations(sweeps: Mapping[str, list[str]], names: Sequence[str]) -> list[dict[str, str]]:
    return [dict(zip(names, values, strict=True)) for values in itertools.product(*map(sweeps.__getitem__, names))]


def _count(sweeps: Mapping[str, list[str]], names: Sequence[str]) -> int:
    return math.prod(len(sweeps[name]) for name in names)


def _names_for(kind: str, spec: str, sweeps: Mapping[str, list[str]]) -> list[str]:
    return [name for name in sweeps if name.startswith(f"{kind}.") or f"{{{name}}}" in spec]


def _check_size(settings: Settings, sweeps: Mapping[str, list[str]]) -> None:
    """Counts what the sweeps would make of the settings, without making it."""
    devices, codecs, profiles = (
        sum(_count(sweeps, _names_for(kind, spec, sweeps)) for spec in set(getattr(settings, kind))) for kind in _SWEPT
    )
    parameters = _count(sweeps, [name for name in sweeps if name.startswith(_PARAMETER)])
    check_size(settings, MatrixCounts(devices, codecs, profiles, len(settings.all_seeds), parameters))
    if max(devices, codecs, profiles) > MOST_CELLS:  # even where no test takes them
        raise InputError(f"The sweeps give more than {MOST_CELLS} combinations. Split them into runs.")


def check_written_out(settings: Settings) -> None:
    """Refuses stored settings whose matrix is too large, or that were never written out."""
    sweeps = parse_sweeps(settings.sweep)
    if any(not name.startswith(_PARAMETER) for name in sweeps):
        raise InputError("The stored sweeps are damaged. Give the run's whole command again.")
    _check_size(settings, sweeps)
    check_frames(settings.profile)


def _swept(kind: str, spec: str, sweeps: Mapping[str, list[str]]) -> Coordinates:
    """A device, codec or profile once for each combination of the sweeps that concern it."""
    made = {}
    names = _names_for(kind, spec, sweeps)
    if spec.partition(":")[0] in COMMAND_KINDS and (name := next((name for name in names if "." in name), "")):
        plain = name.partition(".")[2]
        raise InputError(f"--sweep {name}: a command has no parameters. Put {{{plain}}} into it, and sweep {plain}.")
    for values in _combinations(sweeps, names):
        text = spec
        for name, value in values.items():
            added = f"{',' if ':' in text else ':'}{name.partition('.')[2]}={value}"
            text = text + added if "." in name else text.replace(f"{{{name}}}", value)
        made[text] = values
    return made


def _with_plans(settings: Settings) -> dict[str, Any]:
    """The settings that the user gave, and for the others what the matrices in the plan files say."""
    given = {name: getattr(settings, name) for name in settings.model_fields_set}
    for path in settings.plan_files:
        matrix = read_toml(path, Plan).matrix
        profiles = [
            str(path.parent / spec) if (path.parent / spec.partition(":")[0]).is_file() else spec
            for spec in matrix.profiles
        ]
        listed = {"device": matrix.devices, "codec": matrix.codecs, "profile": profiles}
        listed |= {} if "seed" in given else {"seeds": list(map(str, matrix.seeds))}
        given = {name: values for name, values in listed.items() if values} | given
        own = parse_sweeps(given.get("sweep", ()))
        more = [
            f"{name}={values if isinstance(values, str) else ','.join(map(str, values))}"
            for name, values in matrix.sweep.items()
            if name not in own
        ]
        given |= {"sweep": [*given.get("sweep", ()), *more]} if more else {}
    return given


def _profiles_in(spec: str) -> list[str]:
    """A folder stands for the `.dat` files in it, and any other profile for itself."""
    if is_built_in(spec) or not os.path.isdir(spec):
        return [spec]
    if files := sorted(str(path) for path in Path(spec).glob("[!.]*.[dD][aA][tT]")):
        return files
    raise InputError(f"{spec} is a folder with no .dat file in it. Give a profile's file, or a folder of them.")


def written_out(settings: Settings) -> tuple[Settings, Coordinates]:
    """The settings with every swept device, codec, profile and seed listed. Sweeps over a test's parameters stay."""
    given = _with_plans(settings)
    if "profile" in given:
        given["profile"] = [each for spec in given["profile"] for each in _profiles_in(spec)]
    coordinates: Coordinates = {}
    sweeps = parse_sweeps(given.pop("sweep", ()))
    given |= {"seeds": sweeps.pop("seed")} if "seed" in sweeps else {}
    _check_size(validated(Settings, "the matrix", given), sweeps)
    for kind in _SWEPT:
        made = {
            text: values
            for spec in given.get(kind, getattr(settings, kind))
            for text, values in _swept(kind, spec, sweeps).items()
        }
        if any(made.values()):
            given[kind] = list(made)
            coordinates |= made
    left = [name for name in sweeps if not any(name in values for values in coordinates.values())]
    for name in left:
        if not name.startswith(_PARAMETER):
            remedy = "give --profile too" if "." in name else f"no device, codec or profile has {{{name}}} in it"
            raise InputError(f"--sweep {name}: {remedy}.")
    given |= {"sweep": [f"{name}={','.join(sweeps[name])}" for name in left]} if left else {}
    check_frames(given.get("profile", ()))
    return validated(Settings, "the matrix", given), {text: values for text, values in coordinates.items() if values}


def swept_tests(test: PlannedTest, sweep: Sequence[str]) -> list[PlannedTest]:
    """One copy of the test for each combination of swept parameters, with the values added to its id."""
    sweeps = parse_sweeps(sweep)
    tests = []
    for values in _combinations(sweeps, list(sweeps)) if sweeps else ():
        changes = {name.removeprefix(_PARAMETER): value for name, value in values.items()}
        name = f"{test.id}[{','.join(f'{key}={value}' for key, value in changes.items())}]"
        tests.append(validated(PlannedTest, name, dict(test) | {"id": name, "parameters": test.parameters | changes}))
    return tests or [test]
