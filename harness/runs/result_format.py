"""The layout of `result.json`. These types write the file, check it when it is opened, and give its JSON Schema.

A key that is `NotRequired` is always written today, but the files of early releases lack it.
"""

from collections.abc import Sequence
from typing import Literal, NotRequired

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


def quantity_to_json(quantity: Quantity) -> QuantityJson:
    return {"title": quantity.title, "unit": quantity.unit, "clause": quantity.clause, "method": quantity.method}


def result_to_json(result: Result) -> ResultJson:
    return {
        "test": result.test,
        "condition": result.condition,
        "path": result.path,
        "seed": result.seed,
        "device": result.device,
        "codec": result.codec,
        "verdict": result.verdict,
        "reason": result.reason,
        "values": dict(result.values),
        "reasons": dict(result.reasons),
        "checks": [_check_to_json(check) for check in result.checks],
        "indicative": result.indicative,
        "caveats": list(result.caveats),
        "emulated": result.emulated,
        "settings": dict(result.settings),
        "notes": list(result.notes),
        "events": [_event_to_json(event) for event in result.events],
    }


def result_from_json(stored: ResultJson, run_seed: int) -> Result:
    """The result as far as the file holds it: it has no curves, and any invalid one has an `invalid_reason`."""
    return Result(
        test=stored["test"],
        condition=stored["condition"],
        path=stored.get("path", ""),
        seed=stored.get("seed", run_seed),
        device=stored["device"],
        codec=stored["codec"],
        invalid_reason=stored["reason"] if stored["verdict"] == "invalid" else None,
        skipped_reason=stored["reason"] if stored["verdict"] == "skipped" else None,
        values=stored["values"],
        reasons=stored["reasons"],
        checks=tuple(_check_from_json(check, stored) for check in stored["checks"]),
        caveats=tuple(stored.get("caveats", ())),
        emulated=stored.get("emulated", False),
        settings=stored.get("settings", {}),
        notes=tuple(stored["notes"]),
        events=tuple(_event_from_json(event) for event in stored["events"]),
    )


def _check_to_json(check: Check) -> CheckJson:
    return {
        "name": check.name,
        "verdict": check.verdict,
        "value": check.value,
        "minimum": check.minimum,
        "maximum": check.maximum,
        "objective": check.objective,
        "source": check.source,
        "indicative": check.indicative,
        "caveats": list(check.caveats),
        "force": check.force,
        "reason": check.reason,
        "margin": check.margin,
    }


def _check_from_json(stored: CheckJson, result: ResultJson) -> Check:
    # Early releases gave a reason only to the whole result. It belongs to the checks that decided the verdict.
    early_reason = result["reason"] if stored["verdict"] == result["verdict"] else None
    return Check(
        name=stored["name"],
        verdict=stored["verdict"],
        value=stored["value"],
        minimum=stored["minimum"],
        maximum=stored["maximum"],
        objective=stored["objective"],
        source=stored["source"],
        indicative=stored["indicative"],
        caveats=tuple(stored["caveats"]),
        force=stored.get("force", "requirement"),
        reason=stored.get("reason", early_reason),
    )


def _event_to_json(event: Event) -> EventJson:
    return {
        "kind": event.kind,
        "time_s": event.time_s,
        "duration_ms": event.duration_ms,
        "change_ms": event.change_ms,
        "distortion": event.distortion,
        "lost_frames": list(event.lost_frames),
        "late_frames": list(event.late_frames),
    }


def _event_from_json(stored: EventJson) -> Event:
    return Event(
        kind=stored["kind"],
        time_s=stored["time_s"],
        duration_ms=stored["duration_ms"],
        change_ms=stored["change_ms"],
        distortion=stored["distortion"],
        lost_frames=tuple(stored["lost_frames"]),
        late_frames=tuple(stored["late_frames"]),
    )
