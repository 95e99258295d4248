"""What changed between two runs, how surely, and whether it matters."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from ...analysis.intervals import mean_variance, reach
from ...analysis.signal import FloatArray
from ...scenarios.jitter.delays import converged
from ...scenarios.quantities import QUANTITIES
from ..errors import InputError
from .pairing import Case, Row, Stored, paired

Outcome = Literal["regression", "improvement", "unclear", "same"]
Rows = Mapping[int, Row]

_DELAYS = {
    "sentence_delays_ms": "receive delay",
    "pair_delays_ms": "receive delay",
    "send_pair_delays_ms": "send delay",
    "send_delays_ms": "send delay",
    "round_trips_ms": "round trip",
    "end_to_end_delays_ms": "end-to-end delay",
    "call_delays_ms": "receive delay",
}
_SCORES = {"pair_scores": "quality", "send_pair_scores": "send quality"}
_SEEDS_AS_UNITS, _LOST_SHARE = 5, 0.2


class Criteria(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    delay_ms: float = Field(default=10, ge=0)
    quality: float = Field(default=0.1, ge=0)
    confidence_percent: float = Field(default=95, ge=50, lt=100)
    values: dict[str, float] = {}
    """Other values to watch, each with the change that is for the worse."""


@dataclass(frozen=True)
class Change:
    """`low` and `high` bound `change`, and are None where there are too few values."""

    case: Case
    name: str
    title: str
    unit: str
    baseline: float | None
    run: float | None
    change: float | None
    low: float | None
    high: float | None
    outcome: Outcome
    remark: str = ""


@dataclass(frozen=True)
class Comparison:
    baseline: str
    run: str
    criteria: Criteria
    changes: list[Change]
    notes: list[str] = field(default_factory=list)
    invalid: list[str] = field(default_factory=list)

    @property
    def verdict(self) -> str:
        return (
            "fail"
            if any(change.outcome == "regression" for change in self.changes)
            else "invalid"
            if self.invalid
            else "pass"
        )

    def to_json(self) -> dict[str, Any]:
        changes = [
            change.case._asdict() | {key: value for key, value in asdict(change).items() if key != "case"}
            for change in self.changes
        ]
        head = {
            "verdict": self.verdict,
            "baseline": self.baseline,
            "run": self.run,
            "criteria": self.criteria.model_dump(),
        }
        return head | {"changes": changes, "notes": self.notes, "invalid": self.invalid}


def _table(rows: Rows, name: str) -> FloatArray:
    """By seed and sentence, less those in which the buffer converges. NaN for what is missing."""
    table = np.array([np.atleast_1d(np.array(rows[seed]["values"].get(name), float)) for seed in sorted(rows)])
    if "sentence_delays_ms" in (values := rows[min(rows)]["values"]) and name in ("sentence_delays_ms", "pair_scores"):
        return table[:, converged(len(values["sentence_delays_ms"])).start // (1 + (name == "pair_scores")) :]
    return table


def _mean(table: FloatArray, axis: int) -> FloatArray:
    counts = np.sum(~np.isnan(table), axis=axis)
    return np.where(counts, np.nansum(table, axis=axis) / np.maximum(counts, 1), np.nan)


def _errors(before: Rows, after: Rows, name: str, differences: FloatArray) -> tuple[list[tuple[float, float]], float]:
    """The independent parts of the mean difference's error, and a bias that may lie on top."""
    if min(len(before), len(after)) >= _SEEDS_AS_UNITS:  # whole calls, which share nothing
        old, new = (_mean(_table(rows, name), 1) for rows in (before, after))
        samples = [new - old] if before.keys() == after.keys() else [old, new]
        samples = [sample[~np.isnan(sample)] for sample in samples]
        return [mean_variance(sample, is_independent=True) for sample in samples] if min(
            map(len, samples)
        ) > 1 else [], 0
    parts = [mean_variance(differences)] if len(differences) > 1 else []
    if name != "sentence_delays_ms" or not parts:
        return parts, 0
    # All of a call's delays rest on the worst short call, and count from the fastest packet that its seed drew.
    for rows in (before, after):
        calls_ms = _table(rows, "call_delays_ms")[0]
        if np.sum(~np.isnan(calls_ms)) > 1:
            parts.append((float(np.nanvar(calls_ms, ddof=1)) / 2 / len(rows), len(calls_ms) - 1.0))
    return parts, abs(float(_table(after, "compensation_ms").mean() - _table(before, "compensation_ms").mean()))


def _is_repeatable(before: Rows, after: Rows) -> bool:
    """In virtual time, one seed gives one result."""
    is_live = any(
        "steal_percent" in row["values"] or row["values"].get("send_error_max_ms")
        for row in (*before.values(), *after.values())
    )
    return before.keys() == after.keys() and not is_live


def _change(case: Case, before: Rows, after: Rows, name: str, worse: float, confidence: float) -> Change | None:
    """`worse` is the smallest change for the worse that matters, with its sign."""
    old, new = (_mean(_table(rows, name), 0) for rows in (before, after))
    if len(old) != len(new):  # other numbers of calls
        old = np.full(len(new), _mean(old, 0))
    known, sign = ~np.isnan(old + new), np.copysign(1, worse)
    head = case, name, (_DELAYS | _SCORES).get(name) or QUANTITIES[name].title.lower(), QUANTITIES[name].unit
    if np.isnan(old).all():
        return None
    if (lost := int(np.isnan(new).sum() - np.isnan(old).sum())) > _LOST_SHARE * len(old) or not known.any():
        return Change(
            *head,
            round(float(np.nanmean(old)), 4),
            None,
            None,
            None,
            None,
            "regression",
            f"{lost} more of {len(old)} could not be measured",
        )
    differences = (new - old)[known]
    change, (parts, bias) = float(differences.mean()), _errors(before, after, name, differences)
    half = reach(parts, confidence) + bias if parts else np.inf
    is_one_way = bool(np.all(differences * change > 0))
    is_certain = is_one_way and (_is_repeatable(before, after) or name not in _DELAYS | _SCORES)
    matters = abs(change) >= abs(worse) - 1e-9 and change != 0
    outcome: Outcome = "same"
    if matters and (abs(change) > half or is_certain):
        outcome = "regression" if change * sign > 0 else "improvement"
    elif matters:
        outcome = "unclear"
    baseline, run, change, low, high = (
        round(float(figure), 4) + 0.0
        for figure in (old[known].mean(), new[known].mean(), change, change - half, change + half)
    )
    remark = "in every sentence" if matters and is_certain and abs(change) <= half < np.inf else ""
    return Change(*head, baseline, run, change, low if parts else None, high if parts else None, outcome, remark)


def _watched(values: Row, criteria: Criteria) -> dict[str, float]:
    watched = dict.fromkeys(_DELAYS, criteria.delay_ms) | dict.fromkeys(_SCORES, -criteria.quality) | criteria.values
    # A long call's own sentences say more than the short calls that all its conditions share.
    return {
        name: worse
        for name, worse in watched.items()
        if name in values and not (name == "call_delays_ms" and "sentence_delays_ms" in values)
    }


def _limits_now_failed(case: Case, before: Rows, after: Rows, has_series: bool) -> Iterator[Change]:
    """A value that lies near its limit crosses it by chance, so a result that has series is judged by those."""
    for old, new in zip(*(rows[min(rows)]["checks"] for rows in (before, after)), strict=False):
        if (old["name"], old["verdict"], new["verdict"]) == (new["name"], "pass", "fail"):
            quantity = QUANTITIES[new["name"]]
            head = case, new["name"], quantity.title.lower(), quantity.unit
            figures = old["value"], new["value"], round(new["value"] - old["value"], 4), None, None
            yield Change(*head, *figures, "unclear" if has_series else "regression", "it now fails its limit")


def compare(baseline_path: Path, run_path: Path, criteria: Criteria) -> Comparison:
    baseline, run = Stored.read(baseline_path), Stored.read(run_path)
    cases, notes = paired(baseline, run)
    invalid = [f"{each.folder.path}: {each.document['error']}" for each in (baseline, run) if each.document["error"]]
    for case, sides in list(cases.items()):
        if reasons := [row["reason"] for rows in sides for row in rows.values() if row["verdict"] == "invalid"]:
            invalid.append(f"{case}: {reasons[0]}")
            if not all("could not be measured" in reason for reason in reasons):  # the rig's fault, not the device's
                del cases[case]
    watched = {case: _watched(before[min(before)]["values"], criteria) for case, (before, _) in cases.items()}
    if cases and (unknown := criteria.values.keys() - {name for names in watched.values() for name in names}):
        raise InputError(f'No result that the runs share has the value "{min(unknown)}".')
    confidence = 1 - (1 - criteria.confidence_percent / 100) / max(sum(map(len, watched.values())), 1)
    changes: list[Change] = []
    for case, (before, after) in cases.items():
        changes += filter(None, (_change(case, before, after, *entry, confidence) for entry in watched[case].items()))
        changes += _limits_now_failed(case, before, after, bool(watched[case].keys() & (_DELAYS | _SCORES).keys()))
    return Comparison(str(baseline_path), str(run_path), criteria, changes, notes, invalid)
