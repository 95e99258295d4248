"""The one place that judges: each limit ends as passed, failed, invalid, or not judged with the reason."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from ..rtp.codecs import CODECS
from .guards import guards_for
from .implications import least_possible, why_impossible
from .limit_scope import why_for_another_call, why_for_another_device, with_allowance
from .masks import with_lines, with_mask
from .plan import Limit, PlannedTest
from .procedure import Context
from .procedures import PROCEDURES
from .results import Check, Force, Result, bounds_in_words

# An impaired call that scores this much above the clean one shows that the clean one is no reference.
_LEAST_CREDIBLE_LOSS = -0.5
_LOSSES = ("quality_loss", "send_quality_loss", "max_quality_loss")


def judge(result: Result, test: PlannedTest, context: Context, departures: Sequence[str]) -> Result:
    """The result with its checks. `departures` says where the run was not the standard's method."""
    limits = [with_allowance(limit, test, context.interface) for limit in test.limits_for(result.condition)]
    in_scope = [limit for limit in limits if not _why_out_of_scope(limit, context)]
    invalid_reason = result.invalid_reason or why_impossible(result.values, context.packet_ms, context.tolerance_ms)
    result = replace(result, test=test.id, invalid_reason=invalid_reason)
    checks = []
    for limit in in_scope:
        name = _checked_name(limit, test)
        drawn = _with_limit(result, limit, name)
        check = _undecided(limit, name, _caveats(limit, result, context, departures))
        checks.append(_decided(check, limit, drawn))
        # A curve has one margin and one pair of lines, and they are the requirement's.
        if not limit.advice or not any(other.value == limit.value and not other.advice for other in in_scope):
            result = drawn
    checks += _out_of_scope(result, limits, in_scope, test, context)
    limited = {limit.value for limit in in_scope if not limit.advice}
    checks += _guards(result, context, PROCEDURES[test.procedure].guarded_values - limited)
    result = replace(result, checks=tuple(checks))
    if result.verdict == "measured" and not context.is_cut_off and (reason := _why_nothing_was_measured(result, test)):
        return replace(result, invalid_reason=reason)
    return result


def _checked_name(limit: Limit, test: PlannedTest) -> str:
    """A mask is checked by its margin."""
    return PROCEDURES[test.procedure].masked_values[limit.value] if limit.is_mask else limit.value


def _with_limit(result: Result, limit: Limit, name: str) -> Result:
    if limit.value not in result.values:
        return result
    if limit.is_mask:
        return with_mask(result, limit, name)
    return replace(result, plots=tuple(with_lines(plot, limit) for plot in result.plots))


def _why_out_of_scope(limit: Limit, context: Context) -> str | None:
    return why_for_another_device(limit, context.interface) or why_for_another_call(limit, context)


def _out_of_scope(
    result: Result, limits: Sequence[Limit], in_scope: Sequence[Limit], test: PlannedTest, context: Context
) -> list[Check]:
    """A value with a limit only for other bands, codecs or devices is not judged, nor is a limit on no known codec."""
    judged = {limit.value for limit in in_scope}
    if not in_scope and all(limit.bands and context.band not in limit.bands for limit in limits):
        # A condition that only other bands list is no gap in the limits that this band has for its own conditions.
        judged = {limit.value for limit in test.limit if not _why_out_of_scope(limit, context)}
    checks: dict[str, Check] = {}
    for limit in (limit for limit in limits if limit not in in_scope):
        name = _checked_name(limit, test)
        check = _with_value(_undecided(limit, name, []), result)
        if unknown := [codec for codec in limit.codecs if codec not in CODECS]:
            checks[repr(limit)] = replace(check, reason=f'the limit is for "{unknown[0]}", which is no codec\'s name')
        elif limit.value not in result.values and why_for_another_device(limit, context.interface):
            continue  # such as the second ear of a headset that has one
        elif limit.value not in judged:
            reason = _why_out_of_scope(limit, context)
            checks.setdefault(name, replace(check, minimum=None, maximum=None, objective=None, reason=reason))
    return list(checks.values())


def _guards(result: Result, context: Context, names: frozenset[str]) -> Iterator[Check]:
    for guard in guards_for(context.interface):
        name = guard.limit.value
        if name in result.values and name in names:
            check = _decided(replace(_undecided(guard.limit, name, []), force="guard"), guard.limit, result)
            reason = guard.causes.get(check.value or 0.0, f"{guard.fault}: {check.reason}")
            yield replace(check, reason=reason) if check.verdict == "fail" else check


def _caveats(limit: Limit, result: Result, context: Context, departures: Sequence[str]) -> list[str]:
    caveats = [*(departures if limit.standard_method else ()), *result.caveats]
    if limit.standing == "unchecked":
        caveats.append("the limit has not been checked against its source")
    if limit.standing == "provisional":
        caveats.append("the standard marks the limit as provisional")
    if limit.standing == "damaged":
        caveats.append("the limit's table or figure is damaged in the copy that was read")
    if limit.scorer and not context.scorer.is_p863:
        caveats.append(f"the limit is for {limit.scorer}, and the scorer is {context.scorer.name}")
    return list(dict.fromkeys(caveats))


def _undecided(limit: Limit, name: str, caveats: Sequence[str]) -> Check:
    force: Force = "advice" if limit.advice else "requirement"
    minimum = 0.0 if limit.is_mask else limit.min
    return Check(
        name, "skipped", None, minimum, limit.max, limit.objective, limit.source, bool(caveats), tuple(caveats), force
    )


def _with_value(check: Check, result: Result) -> Check:
    """NaN would break no bound, so it counts as missing."""
    value = result.values.get(check.name)
    return replace(check, value=value if isinstance(value, int | float) and math.isfinite(value) else None)


def _decided(check: Check, limit: Limit, result: Result) -> Check:
    """The rows of the table in docs/results.md, in their order."""
    check = _with_value(check, result)
    if result.skipped_reason:
        return replace(check, reason=result.skipped_reason)
    if limit.standard_method and not result.is_standard_subject:
        return replace(check, reason="the standard's limit is for another kind of device, or another condition")
    if result.invalid_reason:
        return _invalid(check, result.invalid_reason)
    if check.value is None and check.name in result.bounds:
        return _by_bounds(check, limit, result)
    if check.value is None:
        return _without_a_value(check, limit, result)
    if check.name in result.inapplicable:
        return replace(check, reason=result.doubts.get(check.name, "the limit does not apply to this result"))
    is_low = check.minimum is not None and check.value < check.minimum
    if is_low or (check.maximum is not None and check.value > check.maximum):
        return _broken(check, f"{check.name} is {check.value:g}")
    if check.name in _LOSSES and check.value < _LEAST_CREDIBLE_LOSS:
        return _invalid(check, f"{check.name} is {check.value:g}: the clean call is too poor to be the reference")
    if doubt := result.doubts.get(limit.value):
        return replace(check, reason=doubt)
    return replace(check, verdict="met" if check.force == "advice" else "pass")


def _by_bounds(check: Check, limit: Limit, result: Result) -> Check:
    """A value that the bench hides is judged if all that it can be lies on one side of the limit."""
    least, most = _closed(*result.bounds[check.name])
    minimum, maximum = _closed(check.minimum, check.maximum)
    known = f"{check.name} is {bounds_in_words(*result.bounds[check.name])}"
    if most < minimum or least > maximum:
        return _broken(check, known)
    if least < minimum or most > maximum:
        return _invalid(check, f"{check.name} could not be measured: {result.reasons[check.name]}")
    if doubt := result.doubts.get(limit.value):
        return replace(check, reason=doubt)
    return replace(check, verdict="met" if check.force == "advice" else "pass", reason=known)


def _closed(least: float | None, most: float | None) -> tuple[float, float]:
    return -math.inf if least is None else least, math.inf if most is None else most


def _without_a_value(check: Check, limit: Limit, result: Result) -> Check:
    name, least = check.name, least_possible(check.name, result.values)
    if least is not None and check.maximum is not None and least > check.maximum:
        return _broken(check, f"the measured part of {name} alone is {least:.5g}")
    if name in result.inapplicable:
        reason = result.reasons[name]
        if least is not None and check.maximum is not None:
            reason += f", in {least:.1f} ms, which leaves {check.maximum - least:.1f} ms for sending"
        return replace(check, reason=reason)
    if name in result.values:
        return _invalid(check, f"{name} could not be measured: {result.reasons.get(name, 'it is not a number')}")
    # A procedure says in its doubts why it gives no such value, and gives up early if no signal comes through.
    if limit.value not in result.doubts and (cause := _first_failure(result)):
        return _invalid(check, f"{name} could not be measured: {cause}")
    return replace(check, reason=result.doubts.get(limit.value, "the test gives no such value here"))


def _broken(check: Check, finding: str) -> Check:
    if check.force == "advice":
        return replace(check, verdict="missed", reason=f"{finding}, and should be {check.limit}")
    return replace(check, verdict="fail", reason=f"{finding}, and must be {check.limit}")


def _invalid(check: Check, reason: str) -> Check:
    return replace(check, verdict="skipped" if check.force == "advice" else "invalid", reason=reason)


def _first_failure(result: Result) -> str | None:
    """Why the result's first value is missing. That is the main one."""
    name = next(iter(result.values), None)
    return (
        result.reasons.get(name) if name and result.values[name] is None and name not in result.inapplicable else None
    )


def _why_nothing_was_measured(result: Result, test: PlannedTest) -> str | None:
    """A test with no limit has no check to find that the device is dead."""
    procedure = PROCEDURES[test.procedure]
    main = procedure.limited_values.union(procedure.masked_values) - result.inapplicable
    values = {name: value for name, value in result.values.items() if name in main}
    entries = [entry for value in values.values() for entry in (value if isinstance(value, list) else [value])]
    if not entries or any(entry is not None for entry in entries) or values.keys() & result.bounds.keys():
        return None
    name = next(iter(values))
    return f"{name} could not be measured: {result.reasons[name]}"
