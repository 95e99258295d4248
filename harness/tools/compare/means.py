"""The change in a value's mean over sentences, calls or seeds, and whether chance explains it."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ....analysis.intervals import chance_of, mean_variance, reach, shared_risk
from ....analysis.signal import FloatArray
from ....scenarios.jitter.delays import converged
from ....scenarios.procedure import STANDARD_CALLS
from ....scenarios.quantities import QUANTITIES
from .outcomes import SEEDS_AS_UNITS, Change, Criteria, Judgement, rounded
from .pairing import BySeed, JsonRow, PairedCase

Errors = list[tuple[float, float]]
"""Independent parts of an error, each with its variance and its degrees of freedom."""

SERIES = {name: quantity.series for name, quantity in QUANTITIES.items() if quantity.series}
_DELAYS = [name for name in SERIES if QUANTITIES[name].better == "lower"]
_SCORES = [name for name in SERIES if QUANTITIES[name].better == "higher"]
_OTHERS = {name: quantity.least_worsening for name, quantity in QUANTITIES.items() if quantity.least_worsening}
_MOST = {"sentences": 2000, "calls": 100, "seeds": 1000}
_ENOUGH_SENTENCES = 16
# A true change lies this many standard errors beyond the interval's edge if four runs in five are to show it.
_POWER_ERRORS = 0.84
_NEGLIGIBLE_SHARE = 0.1


@dataclass(frozen=True)
class Estimate:
    """A mean change, before it is known how many others share the risk of a false alarm with it."""

    pair: PairedCase
    name: str
    worse: float
    """The smallest change for the worse that matters, with its sign."""
    baseline: float
    run: float
    change: float
    differences: FloatArray
    """One for each sentence, pair or call that both runs have."""
    series_errors: Errors
    """The errors that a longer series makes smaller."""
    call_errors: Errors
    """The errors that only more seeds make smaller."""
    bias: float
    """How much of the change can come from the network's least delay, or from one stall of the host."""
    is_certain: bool
    """Whether chance has no part in it, and no entry moved the other way."""
    is_extreme: bool
    """Whether it is a single figure that is looked at only beside the mean of its series."""

    @property
    def errors(self) -> Errors:
        return self.series_errors + self.call_errors


def watched(pair: PairedCase, criteria: Criteria) -> dict[str, float]:
    """The baseline's values whose means are compared, each with the least change for the worse that matters."""
    names = {name for row in pair.before.values() for name in row["values"]}
    if "sentence_delays_ms" in names:  # they say more than the short calls, which all conditions share
        names.discard("call_delays_ms")
    worse = dict.fromkeys(_DELAYS, criteria.delay_ms) | dict.fromkeys(_SCORES, -criteria.quality)
    worse |= _OTHERS | dict(criteria.values)
    return {name: change for name, change in worse.items() if name in names}


def entries_of(rows: BySeed, name: str) -> FloatArray:
    """A value as a table with a row for each seed, and NaN for what is missing.

    It has a column for each sentence, pair or call, less those that the run's own figures leave out.
    """
    series = [np.atleast_1d(np.array(rows[seed]["values"].get(name), float)) for seed in sorted(rows)]
    found = np.full((len(series), max(1, *map(len, series))), np.nan)
    for line, entries in zip(found, series, strict=True):
        line[: len(entries)] = entries
    return found[:, min(_uncounted(rows[min(rows)], name), found.shape[1] - 1) :]


def _uncounted(row: JsonRow, name: str) -> int:
    """How many entries at the start of a series are the buffer's time to converge."""
    values = row["values"]
    if name in ("sentence_delays_ms", "pair_scores") and isinstance(values.get("sentence_delays_ms"), list):
        return int(converged(len(values["sentence_delays_ms"])).start) // (2 if name == "pair_scores" else 1)
    return int(_entry_of(name) == "pair" and _is_in_pairs(row))


def _entry_of(name: str) -> str | None:
    """Whether a series has an entry for each "sentence", "pair" or "call". None for any other value."""
    return SERIES[name].entry if name in SERIES else None


def _is_in_pairs(row: JsonRow) -> bool:
    """Whether a result is of TR 26.954's method, which plays one pair of sentences over and over."""
    return "pair_delays_ms" in row["values"] or "send_pair_delays_ms" in row["values"]


def _mean(entries: FloatArray, axis: int) -> FloatArray:
    """The mean of what is known along an axis, and NaN where nothing is."""
    counts = np.sum(~np.isnan(entries), axis=axis)
    return np.where(counts, np.nansum(entries, axis=axis) / np.maximum(counts, 1), np.nan)


def _known(entries: FloatArray) -> FloatArray:
    return entries[~np.isnan(entries)]


def _independent(*samples: FloatArray) -> Errors:
    """The error of each sample's mean. Empty if one of them has too few entries to tell."""
    known = list(map(_known, samples))
    return [mean_variance(sample, is_independent=True) for sample in known] if min(map(len, known)) > 1 else []


def _are_paired_scores(pair: PairedCase, name: str) -> bool:
    """Whether these are scores of speech that lost the same packets in both runs."""
    return name in _SCORES and pair.has_same_seeds


def _errors(pair: PairedCase, name: str, old: FloatArray, new: FloatArray) -> tuple[Errors, Errors, float]:
    """An estimate's `series_errors`, `call_errors` and `bias`, from the entries of the two runs."""
    if min(len(old), len(new)) >= SEEDS_AS_UNITS:  # whole calls, which share nothing
        old, new = _mean(old, 1), _mean(new, 1)
        return [], _independent(new - old) if pair.has_same_seeds else _independent(old, new), 0
    old, new = _mean(old, 0), _mean(new, 0)
    if len(old) != len(new):  # other numbers of calls
        return _independent(old, new) or _independent(max(old, new, key=len)), [], 0
    if len(differences := _known(new - old)) < 2:
        return [], [], 0
    # The network's slow changes are what ties one score to the next, and they cancel if both runs met the same.
    # A buffer carries its delay from sentence to sentence either way.
    errors = [mean_variance(differences, is_independent=_are_paired_scores(pair, name))]
    if name != "sentence_delays_ms":
        return errors, [], 0
    # All of a call's delays rest on the worst short call, and count from its profile's compensation value.
    call_errors = []
    for rows in (pair.before, pair.after):
        if len(calls_ms := _known(entries_of(rows, "call_delays_ms")[0])) > 1:
            call_errors.append((float(np.var(calls_ms, ddof=1)) / 2 / len(rows), len(calls_ms) - 1.0))
    bias = entries_of(pair.after, "compensation_ms").mean() - entries_of(pair.before, "compensation_ms").mean()
    lone_ms = 0.0 if pair.is_virtual else max(_lone_call_ms(rows) for rows in (pair.before, pair.after))
    return errors, call_errors, abs(float(np.nan_to_num(bias))) + lone_ms


def _lone_call_ms(rows: BySeed) -> float:
    """What the worst short call alone adds to a long call's delays. One stall of the host can be all its cause."""
    added_ms = []
    for short_ms, long_ms in zip(
        entries_of(rows, "call_delays_ms"), entries_of(rows, "constant_delay_ms"), strict=True
    ):
        ordered_ms = np.sort(_known(short_ms))
        others_ms = _known(np.append(ordered_ms[:-1], long_ms))
        added_ms.append(max(ordered_ms[-1] - others_ms.max(), 0) if ordered_ms.size and others_ms.size else 0)
    return float(np.mean(added_ms))


def _estimate(pair: PairedCase, name: str, worse: float, *, is_extreme: bool) -> Estimate | None:
    """The change in one value of one case. None if either run lacks the value."""
    old, new = entries_of(pair.before, name), entries_of(pair.after, name)
    baseline, run = (float(_mean(_mean(entries, 1), 0)) for entries in (old, new))
    if old.shape == new.shape and pair.has_same_seeds:
        differences = _known(_mean(new - old, 0))
    elif old.shape[1] == new.shape[1]:
        differences = _known(_mean(new, 0) - _mean(old, 0))
    else:
        differences = _known(_mean(new, 0) - baseline)
    if not differences.size:
        return None
    change = float(differences.mean())
    is_one_way = bool(np.all(differences * np.sign(change) >= -_NEGLIGIBLE_SHARE * abs(worse)))
    has_chance = (is_extreme or name in SERIES) and not (pair.is_virtual and pair.has_same_seeds)
    figures = baseline, run, change, differences
    errors = _errors(pair, name, old, new)
    return Estimate(pair, name, worse, *figures, *errors, is_one_way and not has_chance, is_extreme)


def _estimates(pair: PairedCase, criteria: Criteria) -> Iterator[Estimate | None]:
    """An estimate for each watched value of a case, and for the extremes of the series among them."""
    names = watched(pair, criteria)
    for name, worse in names.items():
        yield _estimate(pair, name, worse, is_extreme=False)
    for name, quantity in QUANTITIES.items():
        if name not in names and names.keys() & quantity.extreme_of:
            worse = criteria.delay_ms if quantity.unit == "ms" else criteria.quality
            yield _estimate(pair, name, worse, is_extreme=True)


def _chance_of_alarm(estimate: Estimate, risk: float) -> float:
    """The most of the risk that a comparison can use. One whose scatter is far below what matters uses next to none."""
    if not estimate.errors:
        return 0.0
    if len(estimate.series_errors) == 1 and estimate.pair.has_same_seeds and len(estimate.differences) > 1:
        # With the same packets lost, two runs differ where the host upset one of them, and chance only picks which.
        # A few upsets raise no alarm even if they all fall to one run.
        sizes = np.abs(estimate.differences)
        if sizes.mean() <= reach([mean_variance(sizes, is_independent=True)], 1 - risk):
            return 0.0
    return chance_of(estimate.errors, abs(estimate.worse) - estimate.bias)


def changed_means(pairs: Sequence[PairedCase], criteria: Criteria) -> list[Change]:
    """Judges the means of all the cases at once, since they share the risk of a false alarm."""
    estimates = [each for pair in pairs for each in _estimates(pair.on_shared_seeds(), criteria) if each]
    risk = 1 - criteria.confidence_percent / 100
    # Only half of an interval's risk is of a false regression. So there is room for two groups, and scores under the
    # same losses get their own, where the delays that a busy host scatters take nothing from them.
    confidences = {}
    for group in (True, False):
        chances = [
            _chance_of_alarm(each, risk) for each in estimates if _are_paired_scores(each.pair, each.name) == group
        ]
        confidences[group] = 1 - shared_risk(risk, chances)
    changes = [_judged(each, confidences[_are_paired_scores(each.pair, each.name)]) for each in estimates]
    outcomes = {(change.case, change.name): change.outcome for change in changes}

    def adds_something(extreme: Change) -> bool:
        of_series = [outcomes.get((extreme.case, name)) for name in QUANTITIES[extreme.name].extreme_of]
        is_worse = extreme.outcome != "same" and (extreme.change or 0) > 0
        return is_worse and "regression" not in of_series and extreme.outcome not in of_series

    return [
        change for each, change in zip(estimates, changes, strict=True) if not each.is_extreme or adds_something(change)
    ]


def title_of(pair: PairedCase, name: str) -> str:
    """What a comparison calls a value, which for a list is its mean."""
    if name in SERIES:
        return SERIES[name].mean_title
    title = QUANTITIES[name].title.lower()
    is_list = any(isinstance(row["values"].get(name), list) for row in pair.before.values())
    return f"mean of {title}" if is_list else title


def _judged(estimate: Estimate, confidence: float) -> Change:
    """Decides whether a change matters, and whether it lies outside its interval at this confidence."""
    change = estimate.change
    half = reach(estimate.errors, confidence) + estimate.bias if estimate.errors else np.inf
    outcome: Judgement = "same"
    remarks = []
    if abs(change) >= abs(estimate.worse) - 1e-9 and change != 0:
        outcome = "regression" if change * np.copysign(1, estimate.worse) > 0 else "improvement"
        if abs(change) <= half and not estimate.is_certain:
            outcome = "unclear"
        elif abs(change) <= half < np.inf:
            remarks.append("no part of it moved the other way")
    if abs(estimate.run - estimate.baseline - change) > 1e-3:
        remarks.append("the change is over what both runs have")
    head = estimate.name, title_of(estimate.pair, estimate.name), QUANTITIES[estimate.name].unit
    low, high = (rounded(change - half), rounded(change + half)) if estimate.errors else (None, None)
    figures = rounded(estimate.baseline), rounded(estimate.run), rounded(change), low, high
    judged = Change(estimate.pair.case, *head, *figures, outcome, "; ".join(remarks))
    if outcome != "unclear":
        return judged
    needed, needed_of = _needed(estimate, confidence)
    return replace(judged, needed=needed, needed_of=needed_of)


def _needed(estimate: Estimate, confidence: float) -> tuple[int | None, Literal["sentences", "calls", "seeds"] | None]:
    """How long two runs must be to show a change of this size, with this scatter, four times in five."""
    pair, name, errors = estimate.pair, estimate.name, estimate.errors
    row = pair.after[min(pair.after)]
    seeds = min(len(pair.before), len(pair.after))

    def shows(errors: Errors, bias: float) -> bool:
        error = sum(variance for variance, _ in errors) ** 0.5
        return bool(reach(errors, confidence) + _POWER_ERRORS * error + bias < abs(estimate.change))

    def shows_at(length: int) -> bool:
        times = length / len(estimate.differences)
        shrunk = [(variance / times, freedom * times) for variance, freedom in estimate.series_errors]
        return shows(shrunk + estimate.call_errors, estimate.bias)

    is_by_sentence = name in SERIES and ("sentence_delays_ms" in row["values"] or _is_in_pairs(row))
    if seeds < SEEDS_AS_UNITS and (_entry_of(name) == "call" or is_by_sentence):
        unit: Literal["sentences", "calls"] = "calls" if _entry_of(name) == "call" else "sentences"
        if not errors:
            return STANDARD_CALLS if unit == "calls" else _ENOUGH_SENTENCES, unit
        sentences_each = 2 if _entry_of(name) == "pair" else 1
        uncounted = _uncounted(row, name)
        lengths = range(entries_of(pair.after, name).shape[1] + 1, _MOST[unit] // sentences_each - uncounted + 1)
        if length := _least(lengths, shows_at):
            return (length + uncounted) * sentences_each, unit
    of_one_seed = seeds * (sum(variance for variance, _ in errors) + estimate.bias**2)
    counts = range(max(seeds + 1, SEEDS_AS_UNITS), _MOST["seeds"] + 1)
    enough = _least(counts, lambda more: shows([(of_one_seed / more, more - 1)], 0))
    return enough, "seeds" if enough else None


def _least(numbers: range, is_enough: Callable[[int], bool]) -> int | None:
    """The first of the numbers that is enough, found by bisection. None if none is."""
    return next(iter(numbers[bisect_left(numbers, True, key=is_enough) :]), None)
