"""What came back for the calls of an export, and what that means for the results that rest on them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

from ....profiles.profile import REFERENCE
from ....scenarios import Result
from ....scenarios.elsewhere.time_base import with_uncertain_time_base, without_time_base
from ....scenarios.jitter.evaluate import ADVICE_ON_DRIFT
from ....scenarios.plan import PlannedTest
from ....scenarios.procedures import PROCEDURES
from ....scenarios.quantities import QUANTITIES
from ...runs.exported import START_UNKNOWN, RecordingFacts

_USUAL_CLOCK_ERROR_PPM = 50.0
_NOTICEABLE_MS = 1.0
_LEAST_KEPT_PERCENT = 70
_LOSSES = ("quality_loss", "max_quality_loss")
_POOR_RECORDING = "the clean call scores far under its codec, and a recorder's noise hides a loss of quality"
_OF_OUR_RIG = ("send_error_p99_ms", "send_error_max_ms", "clock_trim_ppm")
"""They would say that the packets were sent exactly on time, which nobody here has seen."""
_ELSEWHERE = "Recorded elsewhere: the packets are taken to have arrived as exported, and the level is not calibrated."


@dataclass(frozen=True)
class Received:
    """One call's recording."""

    file: str
    """Its name, or the name that it should have."""
    condition: str
    length_s: float
    """Of its call."""
    stated: RecordingFacts
    fault: str | None = None
    """Why it cannot be used, in words that name the file."""
    doubt: str | None = None
    """Why it may be another call's, in words that name the file."""
    has_twin: bool = False
    """Whether another has the same samples, as it may if a simulator made both."""
    drift_ppm: float | None = 0.0
    """Of the reference call: how fast its delay grows, with any stated clock taken out. None if that is unknown."""

    @property
    def is_start_unknown(self) -> bool:
        return self.stated.start_ms == "unknown"


def as_received(results: Sequence[Result], calls: Collection[Received], test: PlannedTest) -> list[Result]:
    """Takes the results of a cell's usable recordings. Each condition gets one, with what its recordings allow."""
    by_condition = {call.condition: Result("", call.condition) for call in calls}
    by_condition |= {result.condition: result for result in results}
    return [_qualified(result, _rested_on(result, calls), test) for result in by_condition.values()]


def _rested_on(result: Result, calls: Collection[Received]) -> list[Received]:
    """The condition's own calls, and then the clean ones. A result with no call of its own rests on all."""
    own = [call for call in calls if call.condition == result.condition]
    return [*own, *(call for call in calls if call not in own and (call.condition == REFERENCE or not own))]


def _qualified(result: Result, calls: Sequence[Received], test: PlannedTest) -> Result:
    values = {name: value for name, value in result.values.items() if name not in _OF_OUR_RIG}
    notes = [_ELSEWHERE, *(note for note in result.notes if not note.endswith(ADVICE_ON_DRIFT))]
    result = replace(result, values=values)
    usable = [call for call in calls if not call.fault]
    if unknown := [call.file for call in usable if call.is_start_unknown]:
        result = without_time_base(result, START_UNKNOWN)
        which = "the recordings" if len(unknown) == len(usable) else ", ".join(unknown)
        notes.append(f"No absolute delay is given, since the start of {which} is unknown. State it with --start-ms.")
    result, on_clock = _with_clock(result, usable, test)
    notes += on_clock
    if any(call.has_twin for call in usable):
        notes.append("Some recordings have the same samples. A simulator's may; copies would hide how calls differ.")
    if doubt := next((call.doubt for call in usable if call.doubt), None):
        result = replace(result, doubts={**result.doubts, **dict.fromkeys(result.values, doubt)})
        notes.append(f"{doubt}.")
        if test.limits_for(result.condition):
            result = replace(result, invalid_reason=result.invalid_reason or doubt)
    if isinstance(kept := values.get("kept_quality_percent"), float) and kept < _LEAST_KEPT_PERCENT:
        result = replace(result, doubts={**dict.fromkeys(_LOSSES, _POOR_RECORDING), **result.doubts})
    result = replace(result, notes=tuple(notes))
    if faults := [call.fault for call in calls if call.fault]:
        return replace(result, invalid_reason="; ".join(faults))
    left = PROCEDURES[test.procedure].values_for(test.parameters) - result.inapplicable
    if unknown and all(QUANTITIES[name].needs_time_base for name in left):
        return replace(result, skipped_reason=f"{START_UNKNOWN}, and the test measures only delay")
    return result


def _with_clock(result: Result, calls: Sequence[Received], test: PlannedTest) -> tuple[Result, list[str]]:
    """A recording does not show whose clock made a delay drift. Returns the result, and the notes that say so."""
    clean = next((call for call in calls if call.drift_ppm != 0), None)
    if not clean:
        return result, []
    drift_ppm = clean.drift_ppm
    if clean.stated.clock_ppm is not None:
        return result, [f"With the stated clock, the delay still drifts by {drift_ppm:.0f} ppm."] if drift_ppm else []
    error_ms = abs(drift_ppm or _USUAL_CLOCK_ERROR_PPM) * max(call.length_s for call in calls) / 1000
    if drift_ppm is None:
        cause = "the reference call does not show the recorder's clock"
        note = f"{cause.capitalize()}. {_USUAL_CLOCK_ERROR_PPM:g} ppm would move a delay by {error_ms:.1f} ms."
        if error_ms < _NOTICEABLE_MS:
            return result, []
    else:
        cause = f"the drift of {drift_ppm:.0f} ppm that was taken out may be the device's"
        note = (
            f"The reference call's delay drifts by {drift_ppm:.0f} ppm, or {error_ms:.1f} ms in a call. "
            "That was taken out of the recordings, as the recorder's."
        )
    result = with_uncertain_time_base(result, test.limits_for(result.condition), error_ms, cause)
    return result, [f"{note} If you know its clock, give --clock-ppm."]
