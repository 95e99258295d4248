"""Holds both runs to every limit that either has, so that no change of a limit can hide a change of its value."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ....scenarios.guards import GUARDS
from ....scenarios.quantities import QUANTITIES
from ....scenarios.results import bounds_in_words, margin_to
from .outcomes import SEEDS_AS_UNITS, WORST_FIRST, Change, Criteria, Judgement, rounded
from .pairing import BySeed, JsonRow, PairedCase

GUARDED = {guard.limit.value for guard in GUARDS}

_BINDING = {"pass", "fail", "invalid"}
_ADVICE = {"met", "missed"}
_STEP_DB = 1.0
_STEP_SHARE = 0.1


class LimitKey(NamedTuple):
    """What identifies one limit among the stored checks of both runs."""

    name: str
    minimum: float | None
    maximum: float | None
    source: str
    repeat: int
    """Two masks on one curve give checks that differ only in their value. This counts them."""

    def margin(self, value: object) -> float | None:
        """How far a value is inside the bounds. None if it is no single number, or if there is no bound."""
        return margin_to(value, self.minimum, self.maximum) if isinstance(value, int | float) else None


class _Reading(NamedTuple):
    """One seed's value against one limit.

    `is_broken` is None where that is not known. A limit can be known to be broken with no value.
    """

    value: float | None
    is_broken: bool | None
    verdict: str | None = None
    """The verdict that the run itself gave, if it had this limit."""


class _Checked:
    """One run's results of one case, with their checks."""

    def __init__(self, rows: BySeed) -> None:
        self.rows = rows
        self.checks = {seed: _by_limit(row) for seed, row in rows.items()}

    def verdicts(self, limit: LimitKey) -> set[str]:
        return {checks[limit]["verdict"] for checks in self.checks.values() if limit in checks}

    def readings(self, limit: LimitKey) -> dict[int, _Reading]:
        return {seed: _reading(row, self.checks[seed].get(limit), limit) for seed, row in self.rows.items()}


def _by_limit(row: JsonRow) -> dict[LimitKey, JsonRow]:
    """A result's checks by their limit, less those on a value that this release does not know."""
    seen: Counter[tuple[object, ...]] = Counter()
    found = {}
    for check in row["checks"]:
        identity = check["name"], check["minimum"], check["maximum"], check["source"]
        if check["name"] in QUANTITIES:
            found[LimitKey(*identity, seen[identity])] = check
        seen[identity] += 1
    return found


def _reading(row: JsonRow, check: JsonRow | None, limit: LimitKey) -> _Reading:
    """What a result says of a limit: by its own check if that was judged, and else by its value."""
    if check and check["verdict"] in ("pass", "fail", "met", "missed"):
        return _Reading(check["value"], check["verdict"] in ("fail", "missed"), check["verdict"])
    verdict = check["verdict"] if check else None
    value = check["value"] if check and check["value"] is not None else row["values"].get(limit.name)
    if (margin := limit.margin(value)) is not None:
        return _Reading(value, margin < 0, verdict)
    # A check that has a `reason` was made by a release that fails a limit once a known part of its value breaks it.
    is_unbroken = verdict == "skipped" and "reason" in (check or ()) and limit.name in row["values"]
    return _Reading(None, False if is_unbroken else None, verdict)


def limited(pair: PairedCase) -> set[str]:
    """The values that either run holds to a limit that decides."""
    rows = (*pair.before.values(), *pair.after.values())
    return {check["name"] for row in rows for check in row["checks"] if check["verdict"] in _BINDING}


def changed_limits(pair: PairedCase, criteria: Criteria, *, has_series: bool) -> Iterator[Change]:
    """One change for each limited value: the worst over its limits and over the seeds."""
    before, after = _Checked(pair.before), _Checked(pair.after)
    by_name: dict[str, list[Change]] = {}
    every = (limit for side in (before, after) for checks in side.checks.values() for limit in checks)
    for limit in dict.fromkeys(every):
        old_verdicts, new_verdicts = before.verdicts(limit), after.verdicts(limit)
        if limit.name in pair.other_masks or not (old_verdicts | new_verdicts) & (_BINDING | _ADVICE):
            continue
        change = _over_seeds(pair, limit, before.readings(limit), after.readings(limit), criteria, has_series)
        if change is None:
            continue
        if new_verdicts & _ADVICE or not (old_verdicts | new_verdicts) & _BINDING:
            change = _as_advice(change, was_binding=bool(old_verdicts & _BINDING))
        elif change.outcome != "same" and not (old_verdicts and new_verdicts):
            owner = "baseline" if old_verdicts else "run"
            bounds = bounds_in_words(limit.minimum, limit.maximum)
            change = replace(change, remark=f"{change.remark} ({bounds}, which only the {owner} has)")
        by_name.setdefault(limit.name, []).append(change)
    for changes in by_name.values():
        yield min(changes, key=_severity)


def _severity(change: Change) -> tuple[int, bool]:
    """The key that sorts the worst change first, and among equals one that has a remark."""
    return WORST_FIRST.index(change.outcome), not change.remark


def _as_advice(change: Change, *, was_binding: bool) -> Change:
    """Softens a change against a limit that is only advice, which is never a regression."""
    change = replace(change, needed=None, needed_of=None)
    if change.outcome not in ("regression", "unclear"):
        return replace(change, outcome="same", remark="")
    if was_binding:
        remark = "it misses what the baseline had as a limit, and is now advice"
        return replace(change, outcome="unclear", remark=remark)
    return replace(change, outcome="same", remark="it misses advice, which decides nothing")


def _over_seeds(
    pair: PairedCase,
    limit: LimitKey,
    old: dict[int, _Reading],
    new: dict[int, _Reading],
    criteria: Criteria,
    has_series: bool,
) -> Change | None:
    """Each of the run's seeds is held against the same seed of the baseline, or else against the baseline's worst."""
    quantity = QUANTITIES[limit.name]
    worst = min(old.values(), key=lambda reading: (not reading.is_broken, limit.margin(reading.value) or 0))
    old_share, new_share = (sum(bool(each.is_broken) for each in side.values()) / len(side) for side in (old, new))
    is_in_every_seed = min(len(old), len(new)) >= SEEDS_AS_UNITS and (old_share, new_share) == (0, 1)
    # The network and the host move a call's delays, scores and glitches, so these can cross a limit by chance.
    is_steady = not has_series or quantity.is_in_decibels
    # A guard lies far beyond what the host can do.
    is_repeatable = pair.is_virtual or limit.name in GUARDED
    changes = []
    for seed, reading in new.items():
        earlier = old.get(seed, worst)
        if reading.value is None and not reading.is_broken and reading.verdict not in ("pass", "met"):
            continue
        outcome, remark = _moved(earlier, reading, limit, _step(limit, criteria))
        if outcome == "same" and seed not in old and reading.is_broken and new_share > old_share:
            outcome, remark = "unclear", "it fails its limit with more of the seeds"
        needed = None
        is_sure = is_steady or is_in_every_seed or (is_repeatable and seed in old)
        if outcome in ("regression", "improvement") and not is_sure:
            outcome = "unclear" if outcome == "regression" else "same"
            needed = SEEDS_AS_UNITS if outcome == "unclear" and len(new) < SEEDS_AS_UNITS else None
        if remark and len(new) > 1:
            remark += f", with seed {seed}"
        difference = None if reading.value is None or earlier.value is None else reading.value - earlier.value
        head = pair.case, limit.name, quantity.title.lower(), quantity.unit
        figures = earlier.value, reading.value, rounded(difference), None, None
        changes.append(Change(*head, *figures, outcome, remark, needed, "seeds" if needed else None))
    chosen = min(changes, key=_severity, default=None)
    return _with_means(chosen, old, new) if chosen and not chosen.remark else chosen


def _with_means(change: Change, old: dict[int, _Reading], new: dict[int, _Reading]) -> Change | None:
    """Where no seed stands out, the figures are the means over the seeds. None if there is nothing to compare."""
    before, after = ([each.value for each in side.values() if each.value is not None] for side in (old, new))
    if not (before and after):
        return None
    baseline, run = float(np.mean(before)), float(np.mean(after))
    return replace(change, baseline=rounded(baseline), run=rounded(run), change=rounded(run - baseline))


def _moved(old: _Reading, new: _Reading, limit: LimitKey, step: float) -> tuple[Judgement, str]:
    """The outcome and the remark for one reading against the baseline's. `step` is the least fall that matters."""
    old_margin, new_margin = limit.margin(old.value), limit.margin(new.value)
    fall = 0 if old_margin is None or new_margin is None else old_margin - new_margin
    has_fallen = fall > 0 and fall >= step - 1e-9
    if not new.is_broken:
        if old.verdict in ("pass", "fail") and new.verdict == "skipped":
            return "unclear", "its limit could be judged only in the baseline"
        if old.is_broken:
            return "improvement", "it now meets its limit"
        if new.value is None:
            return "same", "the bench hides it, and its bounds meet its limit"
        return "same", "it is nearer to its limit, and still meets it" if has_fallen else ""
    if old.is_broken is None:
        return "unclear", "it fails its limit, and the baseline has no such value"
    if not old.is_broken:
        return "regression", "it now fails its limit"
    if has_fallen:
        return "regression", "it fails its limit by more than before"
    return "same", "it fails its limit in both runs"


def _step(limit: LimitKey, criteria: Criteria) -> float:
    """The least change that matters in a value that is outside its limit already."""
    unit = QUANTITIES[limit.name].unit
    if limit.name in criteria.values:
        return abs(criteria.values[limit.name])
    if QUANTITIES[limit.name].is_in_decibels:
        return _STEP_DB
    size = max(abs(limit.minimum or 0), abs(limit.maximum or 0))
    if unit == "ms":  # a limit of a few milliseconds, as on the sidetone's delay, is finer than a call's delay
        return min(criteria.delay_ms, size) if size else criteria.delay_ms
    return criteria.quality if unit == "MOS" else _STEP_SHARE * size
