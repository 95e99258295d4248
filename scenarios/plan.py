"""Plans: which procedures run, under which conditions, against which limits."""

import tomllib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, model_validator

from ..profiles.text import read_text
from .jitter import JITTER
from .procedure import Context, Procedure
from .results import Check, Result
from .round_trip import ROUND_TRIP
from .skew import SKEW
from .stimuli import BANDS

PROCEDURES: dict[str, Procedure] = {"jitter": JITTER, "skew": SKEW, "round-trip": ROUND_TRIP}
BUILT_IN_PLANS = sorted(Path(__file__).with_name("plans").glob("*.toml"))


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Limit(_Table):
    """Bounds on one value. An empty list of conditions or bands means all of them."""

    value: str
    min: float | None = None
    max: float | None = None
    objective: float | None = None
    conditions: tuple[str, ...] = ()
    bands: tuple[Literal["narrowband", "wideband", "super-wideband", "fullband"], ...] = ()
    source: str = "the plan"
    standing: Literal["read", "second-hand", "unchecked"] = "read"
    scorer: Literal["P.863"] | None = None
    """The scorer that the limit was written for."""
    standard_method: bool = False
    """Whether the limit holds only for the standard's codec, speech and length."""

    @model_validator(mode="after")
    def _check_bounds(self) -> "Limit":
        if self.min is None and self.max is None:
            raise ValueError(f"the limit on {self.value} needs min or max")
        return self


class PlannedTest(_Table):
    id: str = Field(min_length=1)
    title: str = ""
    procedure: str
    conditions: tuple[str, ...] = ()
    """Profiles, as `--profile` takes them. The reference condition always runs."""
    limit: tuple[Limit, ...] = ()

    @model_validator(mode="after")
    def _check_names(self) -> "PlannedTest":
        procedure = PROCEDURES.get(self.procedure)
        if not procedure:
            raise ValueError(f'"{self.procedure}" is not a procedure. Choose from {", ".join(PROCEDURES)}')
        if self.conditions and not procedure.takes_profiles:
            raise ValueError(f"{self.procedure} takes no conditions")
        for limit in self.limit:
            if limit.value not in procedure.limited_values:
                choices = ", ".join(sorted(procedure.limited_values))
                raise ValueError(f'{self.procedure} has no value "{limit.value}" to limit. Choose from {choices}')
        return self


class Plan(_Table):
    format: Literal[1] = 1
    test: tuple[PlannedTest, ...] = Field(min_length=1)


def read_plan(path: Path) -> Plan:
    """Raises `TextError`, `tomllib.TOMLDecodeError` or pydantic's `ValidationError`."""
    return Plan.model_validate(tomllib.loads(read_text(path)))


def judge(result: Result, test: PlannedTest, context: Context, departures: Sequence[str]) -> Result:
    """The result with its checks. `departures` says where the run was not the standard's method."""
    band = BANDS[context.codec.sample_rate][0]
    checks = [
        _check(limit, result, context, departures)
        for limit in test.limit
        if result.condition in (limit.conditions or [result.condition]) and band in (limit.bands or [band])
    ]
    return replace(result, test=test.id, checks=tuple(checks))


def _check(limit: Limit, result: Result, context: Context, departures: Sequence[str]) -> Check:
    value = result.values[limit.value]
    assert not isinstance(value, list)
    caveats = list(departures) if limit.standard_method else []
    if limit.standing == "unchecked":
        caveats.append("the limit has not been checked against its source")
    if limit.scorer and not context.scorer.is_p863:
        caveats.append(f"the limit is for {limit.scorer}, and the scorer is {context.scorer.name}")
    check = Check(
        limit.value, "pass", value, limit.min, limit.max, limit.objective, limit.source, bool(caveats), tuple(caveats)
    )
    if value is None:
        return replace(check, verdict="skipped" if limit.value in result.inapplicable else "invalid")
    if result.invalid_reason:
        return replace(check, verdict="invalid")
    is_outside = (limit.min is not None and value < limit.min) or (limit.max is not None and value > limit.max)
    return replace(check, verdict="fail") if is_outside else check
