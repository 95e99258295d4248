"""The layout of `result.json`. These types write the file, check it when it is opened, and give its JSON Schema.

A key that is `NotRequired` is always written today, but the files of early releases lack it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any, Literal, NotRequired

from pydantic import ConfigDict, with_config
from typing_extensions import TypedDict  # before Python 3.12, pydantic cannot read that of `typing`

from ...scenarios import Check, Event, Result
from ...scenarios.quantity import Quantity
from ...scenarios.results import CheckVerdict, Force, Value, Verdict

_EXACT = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


@with_config(_EXACT)
class CheckJson(TypedDict):
    """One value against one limit."""

    name: str
    """The name of the value."""
    verdict: CheckVerdict
    """`skipped` is a limit that was not judged. Advice is `met` or `missed`."""
    value: float | None
    minimum: float | None
    maximum: float | None
    objective: float | None
    """A target that is shown beside the limit, and decides nothing."""
    source: str
    """Where the limit comes from."""
    indicative: bool
    """Whether the check is no evidence of conformance, although it counts towards the verdict."""
    caveats: list[str]
    """Why the check is only indicative."""
    force: NotRequired[Force]
    """A requirement passes or fails a device, a guard can only fail it, and advice does neither."""
    reason: NotRequired[str | None]
    """Why the check failed, was missed, is invalid or was not judged."""
    margin: NotRequired[float | None]
    """The distance to the nearer bound, which is negative outside the bounds."""


@with_config(_EXACT)
class EventJson(TypedDict):
    """A glitch, with the packets that explain it. Times and frames count from the start of the speech."""

    kind: str
    time_s: float
    duration_ms: float
    change_ms: float
    """How much the delay changed."""
    distortion: float
    lost_frames: list[int]
    late_frames: list[int]


@with_config(_EXACT)
class ResultJson(TypedDict):
    """One test under one condition, with one device, codec and seed."""

    test: str
    condition: str
    path: NotRequired[str]
    """The direction between two terminals, as in "A to B". Empty in any other test."""
    seed: NotRequired[int]
    device: str
    codec: str
    verdict: Verdict
    reason: str | None
    """Why the verdict is `fail`, `invalid` or `skipped`."""
    values: dict[str, Value]
    """Numbers and lists of numbers, by their names in `quantities`. What could not be measured is null."""
    reasons: dict[str, str]
    """For each value that is or holds null, why."""
    bounds: NotRequired[dict[str, list[float | None]]]
    """For a value that is null because the bench hides it: the least and the most that it can be. Null is open."""
    checks: list[CheckJson]
    indicative: NotRequired[bool]
    """Whether anything stood in for what the standard prescribes."""
    caveats: NotRequired[list[str]]
    """What stood in for what the standard prescribes, in all the values."""
    emulated: NotRequired[bool]
    """Whether a model stood in for a radio tester."""
    settings: NotRequired[dict[str, str | float]]
    """The state of the bench, and what else the test set."""
    notes: list[str]
    """What else a reader should know."""
    events: list[EventJson]


@with_config(_EXACT)
class QuantityJson(TypedDict):
    """What a value means."""

    title: str
    unit: str
    clause: str
    """The clause of the standard that defines it, or "voipbench"."""
    method: str


@with_config(_EXACT)
class RunJson(TypedDict):
    """The results of a voipbench run."""

    format: Literal[1]
    verdict: Verdict
    """The first of `invalid`, `fail`, `pass`, `measured` and `skipped` that any result has."""
    error: str | None
    """Why the run did not make all its calls. It then is `invalid`."""
    scorer: str
    """Scores compare only if the scorer, its version and the speech are the same."""
    scorer_version: str
    speech: str
    results: Sequence[ResultJson]
    quantities: dict[str, QuantityJson]
    """The meaning of each value in the results, by its name."""


_LAYOUTS = {Result: ResultJson, Check: CheckJson, Event: EventJson, Quantity: QuantityJson}


def to_json(value: object) -> Any:
    """A result, a check, an event or a quantity as the file holds it. Each key is the attribute of that name."""
    if layout := _LAYOUTS.get(type(value)):
        return {key: to_json(getattr(value, key)) for key in layout.__annotations__}
    if isinstance(value, tuple | list):
        return [to_json(entry) for entry in value]
    return {key: to_json(entry) for key, entry in value.items()} if isinstance(value, Mapping) else value


def result_from_json(stored: ResultJson, run_seed: int) -> Result:
    """The result as far as the file holds it: it has no curves, and any invalid one has an `invalid_reason`."""
    attributes = _attributes(Result, stored)
    attributes.setdefault("seed", run_seed)
    attributes["invalid_reason"] = stored["reason"] if stored["verdict"] == "invalid" else None
    attributes["skipped_reason"] = stored["reason"] if stored["verdict"] == "skipped" else None
    attributes["bounds"] = {name: tuple(ends) for name, ends in stored.get("bounds", {}).items()}
    attributes["checks"] = tuple(_check_from_json(check, stored) for check in stored["checks"])
    attributes["events"] = tuple(Event(**_attributes(Event, event)) for event in stored["events"])
    return Result(**attributes)


def _check_from_json(stored: CheckJson, result: ResultJson) -> Check:
    attributes = _attributes(Check, stored)
    # Early releases gave a reason only to the whole result. It belongs to the checks that decided the verdict.
    if stored["verdict"] == result["verdict"]:
        attributes.setdefault("reason", result["reason"])
    return Check(**attributes)


def _attributes(kind: type, stored: Mapping[str, object]) -> dict[str, Any]:
    """The stored entries that are fields of the dataclass `kind`, with tuples in place of lists."""
    own = {field.name: stored[field.name] for field in fields(kind) if field.name in stored}
    return {name: tuple(value) if isinstance(value, list) else value for name, value in own.items()}
