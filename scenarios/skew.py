"""Clock skew in both directions (TS 26.132 Annex D and 8.10.5), and the trim of our clock (8.10.0)."""

import math
from dataclasses import dataclass, replace
from typing import Literal

from ..analysis.delay import WINDOW_S, find_delay
from ..analysis.skew import TWO_STEP_ABOVE_PPM, Skew, combined_ppm, skew_from_delays
from ..profiles.profile import REFERENCE
from ..rtp.codecs import Codec
from . import stimuli
from .bench import RECEIVING, SENDING, Bench, Call, Point, Purpose, Recording
from .conditioning import is_full_length
from .directions import DIRECTIONS, RECEIVE, SEND, Direction, Way
from .equipment import report_equipment, without_equipment
from .missing import Passage, add_missing_speech
from .procedure import (
    HEARS_SPEECH,
    STANDARD_SENTENCES,
    UNFINISHED,
    Context,
    Procedure,
    Recordings,
    Setup,
    Table,
    calls_for,
    lacking,
)
from .results import Findings, Result
from .rig import check_rig, rate_error_ppm

ALLOWED_TRIM_ERROR_PPM = 1.0
TRIM_ERROR = "trim_error_ppm"
"""The mark of a call that ran with a measured trim: the `trim_error_ppm` of that measurement."""

_START_S = 1.0
_FEWEST_SENTENCES = 3
_NOTICEABLE_ERROR_PPM, _GREATEST_RATE_ERROR_PPM = 2.0, 20.0
# Sending first: it is the better witness, because no jitter buffer of the device's stands in its way.
_DIRECTIONS = (SEND, RECEIVE)


class Parameters(Table):
    direction: Way | Literal["both"] = "both"
    """`both` takes those that the device has. With one, `skew_ppm` comes from that alone."""

    @property
    def directions(self) -> tuple[Direction, ...]:
        return _DIRECTIONS if self.direction == "both" else (DIRECTIONS[self.direction],)

    def gives(self) -> set[str]:
        return {"skew_ppm", *(f"{direction.name}_skew_ppm" for direction in self.directions)}

    def lacks(self, points: frozenset[Point]) -> str | None:
        return lacking(points, *(direction.points for direction in self.directions))


@dataclass(frozen=True)
class _Reading:
    """`skew` has the sign of the device's clock, and includes the trim that the call ran with."""

    skew: Skew
    delays_ms: list[float | None]
    sentences: list[Passage]


def _directions(points: frozenset[Point]) -> list[Direction]:
    return [direction for direction in _DIRECTIONS if direction.points <= points]


def _read(recording: Recording, direction: Direction, codec: Codec) -> _Reading:
    marks, rate = recording.call.marks, codec.sample_rate
    played, recorded = recording.audio[direction.played], recording.audio[direction.recorded]
    starts_s = [marks["speech_s"] + index * WINDOW_S for index in range(round(marks["sentences"]))]
    rig_s = codec.lag_s if direction is RECEIVE else recording.rig.buffer_delay_s or 0.0
    search_s = rig_s - 0.5, rig_s + 2.5
    sentences = [
        Passage(start_s, WINDOW_S, find_delay(played, recorded, rate, start_s, WINDOW_S, search_s))
        for start_s in starts_s
    ]
    delays_s = [sentence.delay.delay_s for sentence in sentences]
    skew = _with_rate_error(skew_from_delays(delays_s), rate_error_ppm(recording))
    if skew.skew_ppm is not None:
        skew = replace(skew, skew_ppm=combined_ppm(recording.call.clock_ppm, _as_clock_ppm(skew.skew_ppm, direction)))
    return _Reading(skew, [None if delay_s is None else 1000 * (delay_s - rig_s) for delay_s in delays_s], sentences)


def _with_rate_error(skew: Skew, rate_ppm: float) -> Skew:
    if skew.skew_ppm is None:
        return skew
    error_ppm = math.hypot(skew.standard_error_ppm or 0.0, rate_ppm)
    if rate_ppm > _GREATEST_RATE_ERROR_PPM:
        reason = f"the audio's time stamps leave an error of {error_ppm:.0f} ppm: play more sentences"
        return Skew(None, error_ppm, skew.jumps, reason)
    return replace(skew, standard_error_ppm=error_ppm)


def _as_clock_ppm(delay_ppm: float, direction: Direction) -> float:
    """From the growth of delay to the length of the device's second, and back: the map is its own inverse."""
    return delay_ppm if direction.sign > 0 else -delay_ppm / (1 + delay_ppm * 1e-6)


async def _measure_direction(bench: Bench, setup: Setup, direction: Direction) -> tuple[Recordings, Skew]:
    """One call, and above 50 ppm a second one with our clock trimmed to the first one's result."""
    count = max(setup.sentence_count, _FEWEST_SENTENCES)
    sentence = setup.sentences[1 % len(setup.sentences)]  # the first talker's second, as in Annex D
    signal = stimuli.after_silence(stimuli.speech([sentence], count), _START_S, bench.codec.sample_rate)
    duration_s = _START_S + count * WINDOW_S + stimuli.TAIL_S
    marks = {"speech_s": _START_S, "sentences": count}
    call = Call(f"skew-{direction.name}", duration_s, marks=marks, dtx=False, purpose=Purpose.CLOCK)
    recordings = {call.name: await bench.call(call, {direction.played: signal})}
    skew = _read(recordings[call.name], direction, bench.codec).skew
    if skew.skew_ppm is not None and abs(skew.skew_ppm) > TWO_STEP_ABOVE_PPM:
        call = replace(call, name=f"{call.name}-fine", clock_ppm=skew.skew_ppm)
        recordings[call.name] = await bench.call(call, {direction.played: signal})
        skew = _read(recordings[call.name], direction, bench.codec).skew
    return recordings, skew


async def clock_trim_ppm(bench: Bench, setup: Setup) -> float:
    """The trim that makes our clock run with the device's: the stored figure, or a measured one."""
    if not isinstance(setup.skew_ppm, str):
        return setup.skew_ppm
    if setup.skew_ppm == "measure" or bench.has_own_clock:
        if is_full_length(setup):  # Annex D has its own length, whatever that of the test that follows
            setup = replace(setup, sentence_count=max(setup.sentence_count, STANDARD_SENTENCES))
        for direction in _directions(bench.points):
            _, skew = await _measure_direction(bench, setup, direction)
            if skew.skew_ppm is not None:
                return skew.skew_ppm
    return 0.0


def trim_error_ppm(recordings: Recordings, codec: Codec) -> float | None:
    """How far off the trim may be that `clock_trim_ppm` took from these calls.

    It is made of twice the standard error of the delays' slope, and of the rate's error, which is a bound already.
    """
    if not (made := calls_for(Purpose.CLOCK, recordings)):
        return None
    direction = RECEIVE if Point.NETWORK_IN in made[-1].audio else SEND
    error_ppm = _read(made[-1], direction, codec).skew.standard_error_ppm
    if error_ppm is None:
        return None
    rate_ppm = rate_error_ppm(made[-1])
    slope_ppm = math.sqrt(max(error_ppm**2 - rate_ppm**2, 0))
    return math.hypot(2 * slope_ppm, rate_ppm)


def noted_trim_error_ppm(recordings: Recordings) -> float | None:
    """None if the calls' trim was not measured in this run."""
    return next((made.call.marks[TRIM_ERROR] for made in recordings.values() if TRIM_ERROR in made.call.marks), None)


def check_trim(recordings: Recordings, trim_ppm: float, found: Findings, drift_ppm: float = 0.0) -> None:
    """Adds a caveat if the trim misses the 1 ppm of 8.10.0. `drift_ppm` is what a call shows to be left."""
    error_ppm = noted_trim_error_ppm(recordings)
    if drift_ppm:
        fault = f"the clocks are {abs(drift_ppm):.1f} ppm apart"
    elif error_ppm is not None and error_ppm >= ALLOWED_TRIM_ERROR_PPM:
        fault = f"our clock is trimmed only to within {error_ppm:.1f} ppm"
    elif not trim_ppm and calls_for(Purpose.CLOCK, recordings):
        fault = "our clock is not trimmed to the device's"
    else:
        return
    found.caveats.append(f"{fault}, and TS 26.132 8.10.0 allows under {ALLOWED_TRIM_ERROR_PPM:g} ppm")


def report_trim(recordings: Recordings, trim_ppm: float, found: Findings) -> None:
    found.add("clock_trim_ppm", trim_ppm)
    if (error_ppm := noted_trim_error_ppm(recordings)) is not None:
        found.add("clock_trim_error_ppm", error_ppm)
    if not trim_ppm and calls_for(Purpose.CLOCK, recordings):
        found.notes.append("The device's clock could not be measured, so ours was not trimmed to it.")


async def measure(bench: Bench, setup: Setup) -> Recordings:
    recordings: dict[str, Recording] = {}
    for direction in setup.read(Parameters).directions:
        if direction.points <= bench.points:
            recordings |= (await _measure_direction(bench, setup, direction))[0]
    return recordings


def _add_unasked(found: Findings, parameters: Parameters) -> None:
    """A test of one direction has the other's keys all the same, for programs that read them."""
    for direction in _DIRECTIONS:
        if direction not in parameters.directions:
            names = [f"{direction.name}_{value}" for value in ("skew_ppm", "sentence_delays_ms", "jumps")]
            found.inapplicable.update(names)
            for name in names:
                found.add(name, None, f"this test measures the {parameters.direction} direction only")


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    if not recordings:
        return []
    recordings = {name: without_equipment(made, context) for name, made in recordings.items()}
    skews, found = [], Findings()
    for direction in context.read(Parameters).directions:
        name = f"skew-{direction.name}"
        if name not in recordings:
            cause = UNFINISHED
            if direction not in _directions(context.points):
                cause = "the device lacks this direction"
                found.inapplicable.add(f"{direction.name}_skew_ppm")
            found.add(f"{direction.name}_skew_ppm", None, cause)
            continue
        first = _read(recordings[name], direction, context.codec)
        fine = recordings.get(f"{name}-fine")
        if not fine and abs(first.skew.skew_ppm or 0) > TWO_STEP_ABOVE_PPM:
            first = replace(first, skew=Skew(None, None, first.skew.jumps, UNFINISHED))
        last = _read(fine, direction, context.codec) if fine else first
        skews.append(skew := last.skew)
        delay_ppm = None if skew.skew_ppm is None else _as_clock_ppm(skew.skew_ppm, direction)
        found.add(f"{direction.name}_skew_ppm", delay_ppm, skew.reason)
        found.add(f"{direction.name}_sentence_delays_ms", first.delays_ms, "the sentence was not found")
        found.add(f"{direction.name}_jumps", first.skew.jumps)
        report_equipment(found, context.interface, direction.name)
        made = fine or recordings[name]
        signals = made.audio[direction.played], made.audio[direction.recorded]
        # The first sentence comes while the device may still be starting.
        add_missing_speech(found, made.call, direction, signals, context.codec.sample_rate, last.sentences[1:])
        if fine:
            found.notes.append(
                f"The {direction.name} direction took two steps, the second at {fine.call.clock_ppm:.1f} ppm."
            )
    if not skews:
        return []
    _add_unasked(found, context.read(Parameters))
    best = next((skew for skew in skews if skew.skew_ppm is not None), skews[0])
    found.add("skew_ppm", best.skew_ppm, best.reason)
    found.add("skew_error_ppm", best.standard_error_ppm, best.reason)
    if best.skew_ppm is not None and (error_ppm := best.standard_error_ppm or 0.0) > _NOTICEABLE_ERROR_PPM:
        found.notes.append(f"The skew has a standard error of {error_ppm:.1f} ppm. A longer call lowers it.")
    count = round(next(iter(recordings.values())).call.marks["sentences"])
    if count != STANDARD_SENTENCES:
        found.notes.append(f"Not the standard's length: {count} sentences, not {STANDARD_SENTENCES}.")
    return [found.result(REFERENCE, check_rig(list(recordings.values()), context.tolerance_ms, found))]


SKEW = Procedure(
    measure,
    evaluate,
    (RECEIVING, SENDING),
    frozenset({"skew_ppm", "send_skew_ppm", "receive_skew_ppm"}),
    parameters=Parameters,
    why_unfit=lambda bench, given: Parameters(**given).lacks(bench.points),
    gives=Parameters.gives,
    guarded_values=HEARS_SPEECH,
)
