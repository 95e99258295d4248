"""Reads `--limit`, and refuses a limit that could never be judged."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from ...profiles.profile import REFERENCE
from ...rtp.codecs import CODECS
from ...scenarios.plan import Limit, PlannedTest
from ...scenarios.procedures import PROCEDURES
from ...scenarios.quantities import QUANTITIES
from ...scenarios.terminal.calls import VOLUME_LEVELS
from ..config.specs import suggest
from ..errors import InputError
from ..inputs.profile_sources import GIVEN, is_built_in

_LIMIT = re.compile(r"\s*(\w+)\s*(<=|>=|≤|≥)\s*([-+]?(?:[0-9]{1,12}\.?[0-9]*|\.[0-9]+))\s*")


def parse_limit(text: str) -> Limit:
    if not (parts := _LIMIT.fullmatch(text.replace("\N{MINUS SIGN}", "-"))):
        raise InputError(f"--limit \"{text}\": write NAME<=NUMBER or NAME>=NUMBER in quotes, as in 'delay_ms<=150'.")
    name, sign, bound = parts.groups()
    if sign in ("<=", "≤"):
        return Limit(value=name, max=float(bound), source="--limit")
    return Limit(value=name, min=float(bound), source="--limit")


def _numbers_of(test: PlannedTest) -> frozenset[str]:
    """The names of the test's values that are no curves."""
    procedure = PROCEDURES[test.procedure]
    return procedure.values_for(test.parameters).difference(procedure.masked_values)


def with_given_limits(test: PlannedTest, texts: Sequence[str]) -> PlannedTest:
    """The test with those of the `--limit` texts added whose value it gives."""
    given = [
        _scoped(limit, test) for limit in map(parse_limit, dict.fromkeys(texts)) if limit.value in _numbers_of(test)
    ]
    return test.model_copy(update={"limit": (*test.limit, *given)}) if given else test


def _scoped(limit: Limit, test: PlannedTest) -> Limit:
    """A limit holds in all conditions, but one on a rating or on idle noise only at the test's own volume."""
    conditions = PROCEDURES[test.procedure].conditions_for(test.parameters)
    if not QUANTITIES[limit.value].follows_volume or VOLUME_LEVELS.keys().isdisjoint(conditions):
        return limit
    return limit.model_copy(update={"conditions": tuple(name for name in conditions if name not in VOLUME_LEVELS)})


def check_given_limits(texts: Sequence[str], tests: Iterable[PlannedTest]) -> None:
    names = sorted(frozenset[str]().union(*map(_numbers_of, tests))) if texts else []
    for text in texts:
        if (name := parse_limit(text).value) not in names:
            hint = suggest(name, names) if names else "They have no values to limit."
            raise InputError(f'--limit "{text}": none of these tests gives "{name}" as a value to limit. {hint}')


def condition_names(test: PlannedTest) -> list[str]:
    """The conditions of the results that the test's plan asks for. No file is read."""
    names = [REFERENCE] if test.takes_profiles else []
    names += PROCEDURES[test.procedure].conditions_for(test.parameters)
    for spec in test.conditions:
        if is_built_in(spec) or spec.startswith(GIVEN):
            names.append(spec.removeprefix(GIVEN))
        else:  # a file, which import options may follow
            names += [Path(name.removesuffix(".gz")).stem for name in (spec.rpartition(":")[0], spec) if name]
    return list(dict.fromkeys([*names, *(radio.name for radio in test.radio)]))


def check_limits(test: PlannedTest, conditions: Sequence[str] | None) -> None:
    """Refuses a limit on a value, codec or condition that the test cannot have.

    `conditions` are all that the test can have, or None if that is not known.
    """
    given = PROCEDURES[test.procedure].values_for(test.parameters)
    for limit in test.limit:
        if limit.value not in given:
            raise InputError(
                f'{test.id} has a limit on "{limit.value}", which it never gives with its parameters. '
                f"Choose from {', '.join(sorted(given))}."
            )
        for codec in (codec for codec in limit.codecs if codec not in CODECS):
            hint = suggest(codec.lower(), CODECS)
            raise InputError(f'{test.id} has a limit for "{codec}", which is no codec\'s bare name. {hint}')
        for name in (name for name in limit.conditions if conditions is not None and name not in conditions):
            hint = suggest(name, conditions or ())
            raise InputError(f'{test.id} has a limit on "{name}", which is not among its conditions. {hint}')
