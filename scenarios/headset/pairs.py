"""Quality and delay over a repeated 6 s sentence pair (TR 26.954 5.3, 5.4 and clause 6)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pydantic import Field

from ...analysis.intervals import half_width
from ...analysis.level import at_active_level
from ...analysis.signal import FloatArray, band_limit, excerpt, resample_steeply
from ...profiles.profile import REFERENCE
from .. import stimuli
from ..bench import FULL_RATE, NOMINAL_DBOV, RECEIVING, SENDING, Bench, Call, Point, Recording
from ..directions import DIRECTIONS, RECEIVE, SEND, Direction, Way
from ..equipment import report_equipment
from ..jitter.delays import percentile_95
from ..jitter.room import allow_for_noise
from ..missing import Passage, add_missing_speech
from ..procedure import (
    HEARS_SPEECH,
    SHORTENED,
    UNFINISHED,
    Context,
    Procedure,
    RadioCondition,
    Recordings,
    Setup,
    Table,
    lacking,
)
from ..results import Findings, Result
from ..rig import check_rig
from ..skew import clock_trim_ppm, report_trim
from . import conditions, standard_profiles
from .conditions import NO_CONDITION
from .readings import PAIR_S, PairReadings, read_pairs, read_speech
from .standard_profiles import TOO_FEW_PAIRS

_START_S, _REFERENCE_HIGH_HZ = 1.0, 14000
_TRUE_MEAN = "Means are over the pairs after the first. TR 26.954 prints a division of those n - 1 scores by n."
_NO_UPLINK_LOSS = "The device's own packets were delayed, but none was lost: the reference client conceals nothing."
_OUR_SILENCE = "the sending score holds our own silence for the packets that we lost"


class Parameters(Table):
    directions: tuple[Way, ...] = Field(default=("receive", "send"), min_length=1)
    reference_pairs: int = Field(default=20, ge=2, le=1000)
    compares_before: bool = False
    """Whether as many pairs come before a handover as after it. If not, there is one."""
    offline: bool = False
    """Whether to score the codec alone too."""
    annex_e_by_ts26132: bool = False
    """Whether the profiles of TS 26.132 Annex E are measured by that standard's method, in receiving."""

    def gives(self) -> set[str]:
        names = set(_LIMITED) if self.compares_before else set(_LIMITED) - {"handover_loss"}
        if len(self.directions) > 1:
            names |= {f"send_{name}" for name in names}
        if "receive" not in self.directions:
            return names - {"mean_delay_ms"} | {"send_mean_delay_ms"}
        return names | ({"delay_ms", "loss_from_offline"} if self.offline else {"delay_ms"})


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, trim_ppm, pair = setup.read(Parameters), await clock_trim_ppm(bench, setup), setup.sequence("pair")
    samples, count = excerpt(pair.samples, 0, round(PAIR_S * FULL_RATE)), max(-(-setup.sentence_count // 2), 2)
    clean = band_limit(samples, FULL_RATE, 1, _REFERENCE_HIGH_HZ)
    caveats = (*pair.caveats, *[SHORTENED] * setup.is_shortened)
    standard = standard_profiles.standard_among(setup.profiles) if parameters.annex_e_by_ts26132 else []
    given = [RadioCondition(each.name, None, {}, False, each, each) for each in setup.profiles if each not in standard]
    recordings = {}
    for condition in (NO_CONDITION, *given, *setup.radio):
        rate = conditions.sample_rate(bench, setup, condition)
        pairs = parameters.reference_pairs if condition is NO_CONDITION and not setup.is_shortened else count
        before = (count if parameters.compares_before else 1) if condition.in_pause else 0
        event_s = _START_S + before * PAIR_S
        speech_s = event_s + setup.pause_s * condition.in_pause
        marks = {"pairs": pairs, "before": before, "speech_s": speech_s}
        for direction in (DIRECTIONS[way] for way in parameters.directions if DIRECTIONS[way].points <= bench.points):
            one = _at_nominal_level(samples, rate, direction)
            signal = np.concatenate(
                [
                    excerpt(stimuli.after_silence(np.tile(one, before), _START_S, rate), 0, round(speech_s * rate)),
                    np.tile(one, pairs),
                ]
            )
            kept = (*direction.points, *[Point.CODED] * (parameters.offline and condition is NO_CONDITION))
            duration_s = speech_s + pairs * PAIR_S + stimuli.TAIL_S
            call = Call(
                "", duration_s, profile_start_s=event_s, clock_ppm=trim_ppm, marks=marks, kept=kept, caveats=caveats
            )
            made = await conditions.call_under(
                bench, setup, condition, direction, call, {direction.played: signal, Point.CLEAN: clean}
            )
            recordings[made.call.name] = made
    return {**recordings, **await standard_profiles.measure(bench, setup, standard, trim_ppm)}


def _at_nominal_level(samples: FloatArray, rate: int, direction: Direction) -> FloatArray:
    samples = resample_steeply(samples, FULL_RATE, rate)
    if direction is RECEIVE:
        samples = band_limit(samples, rate, *stimuli.BANDS[rate][1:])
    return at_active_level(samples, rate, NOMINAL_DBOV).astype(np.float32)


def _mean(values: Sequence[float]) -> float | None:
    return float(np.mean(values)) if values else None


def _add_loss(found: Findings, name: str, better: PairReadings, worse: PairReadings) -> None:
    is_same, better = better is worse, better.as_reference()
    means = _mean(better.counted), _mean((better if is_same else worse).counted)
    reason = worse.reason if not worse.counted else better.reason
    found.add(name, None if means[0] is None or means[1] is None else means[0] - means[1], reason)
    interval = 0.0 if is_same and better.counted else half_width(better.counted, worse.counted)
    found.add(f"{name}_interval", interval, reason if None in means else TOO_FEW_PAIRS)


def _add_quality(found: Findings, prefix: str, reading: PairReadings, reference: PairReadings) -> None:
    found.add(f"{prefix}mos", _mean(reading.counted), reading.reason)
    found.add(f"{prefix}mos_interval", half_width(reading.counted), TOO_FEW_PAIRS)
    found.add(f"{prefix}reference_mos", _mean(reference.counted), reference.reason)
    if 0 < len(heard := reference.as_reference().counted) < len(reference.counted):
        found.notes.append(f"Losses count from the {len(heard)} pairs that the reference call holds.")
    _add_loss(found, f"{prefix}quality_loss", reference, reading)
    found.add(f"{prefix}pair_scores", reading.scores, reading.reason)
    if 0 < len(reading.counted) < len(reading.scores) - 1:
        found.doubts |= dict.fromkeys((f"{prefix}mos", f"{prefix}quality_loss"), reading.reason)
        found.notes.append(
            f"The mean is over {len(reading.counted)} of {len(reading.scores) - 1} pairs; {reading.reason}."
        )


def _allow_for_noise(found: Findings, prefix: str, cost: float) -> None:
    """Noise that may be the room's lowers the better score most. Each loss is treated as the jitter test's is."""
    allowed = Findings()
    allow_for_noise(allowed, cost)
    found.caveats += allowed.caveats
    if doubt := allowed.doubts.get("quality_loss"):
        found.doubts |= {prefix + name: doubt for name in _LIMITED if name.endswith("_loss")}


def _add_delay(found: Findings, direction: Direction, reading: PairReadings) -> None:
    """The mean of the pairs that are left would hide a dropout."""
    counted_ms, prefix = reading.delays_ms[1:], direction.prefix
    known_ms = [delay_ms for delay_ms in counted_ms if delay_ms is not None]
    reason = "dropout: the recording does not hold every pair" if reading.counted else reading.reason
    known_ms = known_ms if len(known_ms) == len(counted_ms) else []
    if direction is RECEIVE:
        found.add("delay_ms", percentile_95(counted_ms), reason)
    found.add(f"{prefix}mean_delay_ms", _mean(known_ms), reason)
    found.add(f"{prefix}mean_delay_interval_ms", half_width(known_ms), TOO_FEW_PAIRS if known_ms else reason)
    found.add(f"{prefix}pair_delays_ms", reading.delays_ms, reason)


def _add_change(
    found: Findings,
    prefix: str,
    made: Recording,
    reading: PairReadings,
    reference: PairReadings,
    direction: Direction,
    context: Context,
) -> None:
    reference = reference.as_reference()
    first, usual = reading.scores[0], _mean(reference.counted)
    reason = reading.reason if first is None else reference.reason
    found.add(f"{prefix}first_pair_loss", None if first is None or usual is None else usual - first, reason)
    if context.read(Parameters).compares_before:
        points = direction.played, direction.recorded
        before = read_pairs(found, made, context, points, _START_S, round(made.call.marks["before"]))
        found.add(f"{prefix}before_mos", _mean(before.counted), before.reason)
        _add_loss(found, f"{prefix}handover_loss", before, reading)


def _add_missing(
    found: Findings,
    made: Recording,
    direction: Direction,
    pairs: Sequence[Passage],
    reference: PairReadings,
    context: Context,
) -> None:
    call = made.call
    buffer_ms = min((delay_ms for delay_ms in reference.delays_ms if delay_ms is not None), default=0.0)
    if direction is SEND:  # our own buffer waits for every packet of the uplink
        buffer_ms = float(call.uplink.delays_ms.max()) if call.uplink else 0.0
    signals = made.audio[direction.played], made.audio[direction.recorded]
    add_missing_speech(found, call, direction, signals, conditions.rate_of(call, context), pairs, buffer_ms)


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    parameters, results, references = context.read(Parameters), list[Result](), dict[str, PairReadings]()
    for condition, calls in conditions.by_condition(recordings).items():  # the reference condition comes first
        found, first = Findings(), next(iter(calls.values()))
        for way in parameters.directions:
            direction = DIRECTIONS[way]
            prefix = direction.prefix if len(parameters.directions) > 1 else ""
            if way not in calls:
                is_lacking = not direction.points <= context.points
                found.add(f"{prefix}mos", None, "the device lacks this direction" if is_lacking else UNFINISHED)
                found.inapplicable |= {f"{prefix}mos"} if is_lacking else set()
                continue
            reading = read_speech(found, calls[way], direction, context)
            _add_quality(found, prefix, reading, references.setdefault(way, reading))
            _allow_for_noise(found, prefix, references[way].noise_cost)
            _add_delay(found, direction, reading)
            report_equipment(found, context.interface, way)
            if reading.pairs:  # the first is not counted: what a change does to it is a value of its own
                _add_missing(found, calls[way], direction, reading.pairs[1:], references[way], context)
            if calls[way].call.cues:
                _add_change(found, prefix, calls[way], reading, references[way], direction, context)
        if Point.CODED in first.audio:
            marks = first.call.marks
            points = Point.NETWORK_IN, Point.CODED
            offline = read_pairs(found, first, context, points, marks["speech_s"], round(marks["pairs"]))
            found.add("offline_mos", _mean(offline.counted), offline.reason)
            _add_loss(found, "loss_from_offline", offline, references["receive"])
        results.append(_finished(found, condition, list(calls.values()), recordings, context, results))
    return results + standard_profiles.evaluate(recordings, context)


def _finished(
    found: Findings,
    condition: str,
    calls: list[Recording],
    recordings: Recordings,
    context: Context,
    earlier: list[Result],
) -> Result:
    call = calls[0].call
    found.notes.append(_TRUE_MEAN)
    if not context.scorer.is_p863:
        found.caveats.append(standard_profiles.not_p863(context))
    if any(conditions.loses_sent_speech(made.call) for made in calls):
        found.caveats.append(_OUR_SILENCE)
    elif any(made.call.uplink and not made.call.cues for made in calls):
        found.notes.append(_NO_UPLINK_LOSS)
    if condition == REFERENCE and call.codec:
        found.notes.append("The reference for a change is a whole call in the codec after it, as in scenario 3.")
    if any(made.call.cues and any(mode.bitrate is None for mode in made.rig.received_modes) for made in calls):
        found.notes.append(
            "Opus has no mode request, and its packets do not say their bit rate: the device chose its own."
        )
    found.add("compensation_ms", call.profile.compensation_ms)
    report_trim(recordings, call.clock_ppm, found)
    invalid = check_rig(calls, context.tolerance_ms, found) or next(
        filter(None, map(conditions.why_overran, calls)), None
    )
    if not invalid and earlier and earlier[0].invalid_reason:
        invalid = f"in the reference call, {earlier[0].invalid_reason}"
    return replace(found.result(condition, invalid), emulated=bool(call.marks["emulated"]))


_LIMITED = ("mos", "quality_loss", "first_pair_loss", "handover_loss", "mean_delay_ms")

PAIRS = Procedure(
    measure,
    evaluate,
    (RECEIVING, SENDING),
    frozenset({"delay_ms", "loss_from_offline", *_LIMITED, *(f"send_{name}" for name in _LIMITED)}),
    takes_profiles=True,
    parameters=Parameters,
    takes_radio=True,
    why_unfit=lambda bench, given: lacking(
        bench.points, *(DIRECTIONS[way].points for way in Parameters(**given).directions)
    ),
    sequences=("pair",),
    takes_clean_sentences=True,
    gives=Parameters.gives,
    guarded_values=HEARS_SPEECH,
)
