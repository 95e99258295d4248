"""Activation from idle, and the change from one direction to the other (ES 202 740 8.5.5.1, P.1100 11.11.8)."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from ...analysis.css import SHORT_BURST_S, SHORT_PERIOD_S, repeated, short_burst, voiced_sound
from ...analysis.curves import to_db
from ...analysis.floor import Bracket, Floor
from ...analysis.signal import FloatArray, block_powers
from ...analysis.switching import FINE_STEP_S, OPEN_WITHIN_DB, build_up_steps, fine_powers
from ...rtp.codecs import CodecError
from .. import stimuli
from ..bench import FULL_RATE, RECEIVING, SENDING, Bench, Purpose, Recording
from ..directions import DIRECTIONS, RECEIVE, SEND, Direction, Way
from ..procedure import Context, Procedure, Recordings, Setup, Table, calls_for, needs_direction
from ..results import Findings, Plot, Result
from ..terminal.calls import (
    BURST_OVER_MEAN_DB,
    ONE_WAY_DEAD,
    START_S,
    Caller,
    css_delay_s,
    finished,
    of_calls,
    samples,
)
from .pathway import CLEAR_WITHIN_DB, HIDDEN, Pathway, add_bracket, correction_of
from .probes import BOTH_WAYS, Probed, probed_call

_NOMINAL_DB = {"send": -4.7, "receive": -16.0}
_ACTIVATION_NAMES = {"send": "activation_dbpa", "receive": "activation_dbm0"}
_BURSTS, _VOICED_S, _ATTEMPTS, _MOST_OUT_OF_STEP_S = 12, 1.0, 4, 0.01
_RANGE_NAMES = "switching_range_db", "build_up_ms", "early_loss_db"
_BURST_END_S, _LOUDER_DB = 0.08, 10.0
# In milliseconds. The hum filter rings before a switch opens, and the first steps count however soon that is.
_EARLY_STEPS, _CLEAR_WITHIN_STEPS, _RINGING_STEPS, _FIRST_STEPS = 15, 3, 10, 5
# A device's gain for the voiced sound may be this far under that for the CSS, and it still counts as open.
_VOICED_LEEWAY_DB = 6.0
_VOICED_LOW_HZ = 250  # the voiced sound has nothing under its pitch of 328 Hz, where a room has most of its noise
_RISEN_WITHIN_DB = 6.0


class ActivationParameters(Table):
    direction: Way = "send"
    first_db: float = Field(default=-23, ge=-60, le=-17)
    """Of the first burst's active part, in dBPa or dBm0. Each is 1 dB higher, up to the nominal level."""
    period_s: float = Field(default=0.7, ge=0.5, le=5)
    departure: str | None = None

    @property
    def levels_db(self) -> FloatArray:
        return np.arange(self.first_db, _NOMINAL_DB[self.direction] + BURST_OVER_MEAN_DB)


async def measure_activation(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(ActivationParameters), await Caller.on(bench, setup)
    direction, levels_db = DIRECTIONS[parameters.direction], parameters.levels_db
    bursts = repeated(caller.shaped(short_burst(FULL_RATE), direction), FULL_RATE, len(levels_db), parameters.period_s)
    bursts = bursts * np.repeat(10 ** ((levels_db - _NOMINAL_DB[direction.name]) / 20), samples(parameters.period_s))
    css_s = START_S + len(bursts) / FULL_RATE
    louder_s = css_s + stimuli.CSS_LEAD_S + stimuli.LONGEST_DEVICE_DELAY_S  # beyond the search for the delay
    marks = {"end_s": css_s + stimuli.CSS_LEAD_S, "louder_end_s": louder_s + stimuli.CSS_LEAD_S}
    parts = [
        (START_S, bursts),
        (css_s, caller.css() * 10 ** (caller.gain_db(direction) / 20)),
        (louder_s, np.clip(caller.css(3) * 10 ** ((caller.gain_db(direction) + _LOUDER_DB) / 20), -1, 1)),
    ]
    await caller.call("bursts", {direction.played: parts}, [direction.recorded], marks)
    return caller.recordings


def _fine_gains_db(pathway: Pathway, floor: Floor, start_s: float, length_s: float) -> Bracket:
    """For each millisecond, against the gain of the open device."""
    expected, heard = (fine_powers(part(start_s, length_s), FULL_RATE) for part in (pathway.expected, pathway.heard))
    return floor.levels_db(heard) - Bracket.exact(to_db(expected))


def _add_build_up(found: Findings, pathway: Pathway, floor: Floor, span: tuple[float, float], full_db: float) -> int:
    """Gives the steps by which the device is surely open. Staying open takes long enough to even out the beat."""
    gains_db = _fine_gains_db(pathway, replace(floor, beat=0), *span) - Bracket.exact(full_db)
    earliest, likely, latest = (build_up_steps(db, 0) for db in (gains_db.most, gains_db.likely, gains_db.least))
    step_ms, count = 1000 * FINE_STEP_S, len(gains_db.likely)
    if earliest is None:
        found.add_bounded("build_up_ms", "the gain does not settle", least=step_ms * count)
    elif likely is None or latest is None or latest - earliest > _CLEAR_WITHIN_STEPS:
        found.add_bounded("build_up_ms", HIDDEN, step_ms * earliest, None if latest is None else step_ms * latest)
    else:
        found.add("build_up_ms", step_ms * likely)
    times_ms = step_ms * np.arange(count)
    found.plots.append(Plot("", "Time from the onset, ms", "Gain against the final one, dB", times_ms, gains_db.likely))
    return count if latest is None else latest


def _end_powers(signal: FloatArray, sample_rate: int) -> FloatArray:
    return block_powers(signal, round(_BURST_END_S * sample_rate))


def _final_gains_db(pathway: Pathway, starts_s: FloatArray) -> Bracket:
    """At the end of each burst, against the gain of the open device."""
    ends_s = starts_s + SHORT_BURST_S - _BURST_END_S
    expected, heard = (
        np.array([np.mean(part(start_s, _BURST_END_S) ** 2) for start_s in ends_s])
        for part in (pathway.expected, pathway.heard)
    )
    return pathway.floor(_end_powers).levels_db(heard) - Bracket.exact(to_db(expected))


def _first_open(gains_db: FloatArray) -> int | None:
    """The next burst must be open too, or a knock in the room would pass for an activation."""
    is_open = gains_db >= -OPEN_WITHIN_DB
    return next(iter(np.flatnonzero(is_open & np.append(is_open[1:], True)).tolist()), None)


def _add_activation(found: Findings, name: str, levels_db: FloatArray, gains_db: Bracket) -> int | None:
    """Gives the first burst that surely opens the device."""
    maybe, surely = _first_open(gains_db.most), _first_open(gains_db.least)
    if maybe is None:
        found.add_bounded(name, "no burst up to the nominal level opens the device", least=levels_db[-1])
    elif maybe == surely:
        found.add(name, levels_db[maybe])
        if maybe == 0:
            found.notes.append("The first burst already opens the device, whose threshold may lie lower.")
    else:
        cause = "noise hides which burst opens the device"
        found.add_bounded(name, cause, levels_db[maybe], None if surely is None else levels_db[surely])
        found.doubts["build_up_ms"] = cause
    return surely


@of_calls("bursts")
def evaluate_activation(found: Findings, context: Context, made: Recording) -> None:
    parameters, end_s = context.read(ActivationParameters), made.call.marks["end_s"]
    direction, name = DIRECTIONS[parameters.direction], _ACTIVATION_NAMES[parameters.direction]
    found.caveats += filter(None, [parameters.departure])
    if (delay_s := css_delay_s(made, direction, end_s)) is None:
        found.add(name, None, "the test signal did not come through")
        return found.add("build_up_ms", None, "the test signal did not come through")
    pathway = Pathway(
        made.audio[direction.played],
        made.audio[direction.recorded],
        delay_s,
        stimuli.LIMITS_HZ[context.band][1],
        correction_of(direction, context, found),
        quiet_s=end_s - stimuli.CSS_LEAD_S,
        open_s=end_s,
    )
    # A device that the nominal CSS leaves closed would seem open for every burst. Older calls have no louder one.
    louder = replace(pathway, open_s=made.call.marks.get("louder_end_s", end_s))
    if louder.open_gain_db() > pathway.open_gain_db() + OPEN_WITHIN_DB:
        pathway = louder
    starts_s = START_S + parameters.period_s * np.arange(len(parameters.levels_db))
    finals_db = _final_gains_db(pathway, starts_s)
    if (burst := _add_activation(found, name, parameters.levels_db, finals_db)) is None:
        return found.add("build_up_ms", None, "no burst is seen to open the device")
    _add_build_up(found, pathway, pathway.floor(fine_powers), (starts_s[burst], SHORT_BURST_S), finals_db.likely[burst])


class RangeParameters(Table):
    direction: Way = "send"


async def measure_range(bench: Bench, setup: Setup) -> Recordings:
    caller, own = await Caller.on(bench, setup), DIRECTIONS[setup.read(RangeParameters).direction]
    other = own.opposite
    voiced = caller.shaped(np.resize(voiced_sound(FULL_RATE), samples(_VOICED_S)), own, BURST_OVER_MEAN_DB)
    delay_s = await caller.receive_delay_s()
    for attempt in range(_ATTEMPTS):  # the receive delay may differ from call to call
        late_s = {SEND: delay_s, RECEIVE: 0.0}
        onset_s = START_S + (_BURSTS - 1) * SHORT_PERIOD_S + SHORT_BURST_S + late_s[own]
        signals = {
            other.played: [(START_S + late_s[other], caller.bursts(other, _BURSTS))],
            own.played: [(onset_s, voiced)],
        }
        call = Probed.of(
            await probed_call(caller, f"switch-{attempt}", signals, {"onset_s": onset_s, "delay_s": delay_s})
        )
        if not call or abs(call.receive_s - delay_s) <= _MOST_OUT_OF_STEP_S:
            break
        delay_s = call.receive_s
    return caller.recordings


def _range_pathway(found: Findings, context: Context, call: Probed, direction: Direction) -> Pathway:
    """AMR takes 9 dB off the first milliseconds of the voiced sound. Our encoder's share is not the device's loss."""
    pathway = replace(Pathway.of(call, direction, context, found), low_hz=_VOICED_LOW_HZ)
    try:
        return pathway.after_coding(context.codec) if direction is RECEIVE else pathway
    except CodecError:
        found.caveats.append("the codec is not installed, so what it takes off an onset counts as the device's loss")
        return pathway


def _range_db(losses_db: Bracket, pathway: Pathway, onset_s: float, open_steps: int) -> Bracket:
    """The greatest loss before the device opens.

    AMR takes 4 ms to let the voiced sound rise, in which there is next to nothing for the device to attenuate.
    A loss that noise blurs in that time does not set the value, and widens the bounds only as far as it was read.
    """
    expected_db = to_db(fine_powers(pathway.expected(onset_s, _VOICED_S), FULL_RATE))
    rising_steps = int(np.argmax(expected_db >= np.median(expected_db) - _RISEN_WITHIN_DB))
    closed_db = losses_db[: max(open_steps - _RINGING_STEPS, _FIRST_STEPS, rising_steps + 1)]
    counts = closed_db.most - closed_db.least <= CLEAR_WITHIN_DB
    counts[rising_steps:] = True
    return closed_db.where(counts, Bracket(closed_db.least, closed_db.least, closed_db.likely)).reduced(np.max)


def _add_range(found: Findings, pathway: Pathway, onset_s: float) -> None:
    # What is left of the other talker's last burst may linger after the onset, as a room's reverberation does.
    floor, before = pathway.floor(fine_powers), fine_powers(pathway.heard(onset_s - 0.1, 0.08), FULL_RATE)
    floor = floor.with_leak(float(before.max() - floor.peak))
    gains_db = _fine_gains_db(pathway, floor, onset_s, 0.9 * _VOICED_S)
    half = len(gains_db.likely) // 2
    full_db = float(np.median(gains_db.likely[half:]))
    if full_db < -_VOICED_LEEWAY_DB:
        cause = f"the voiced sound ends {-full_db:.0f} dB under the gain that the CSS gets"
        for name in _RANGE_NAMES:
            found.add(name, None, cause)
        return
    steps = _add_build_up(found, pathway, floor, (onset_s, FINE_STEP_S * half), full_db)
    losses_db = Bracket.exact(full_db) - gains_db
    add_bracket(found, "switching_range_db", _range_db(losses_db, pathway, onset_s, steps))
    add_bracket(found, "early_loss_db", losses_db[_EARLY_STEPS:][:_FIRST_STEPS].reduced(np.max))


def evaluate_range(recordings: Recordings, context: Context) -> list[Result]:
    calls = calls_for(Purpose.MEASUREMENT, recordings)[-1:]
    if not calls:
        return []
    found, call, marks = Findings(), Probed.of(calls[0]), calls[0].call.marks
    if not call or abs(call.receive_s - marks["delay_s"]) > _MOST_OUT_OF_STEP_S:
        for name in _RANGE_NAMES:
            found.add(name, None, "the receive delay was not the same in two calls running" if call else ONE_WAY_DEAD)
    else:
        direction = DIRECTIONS[context.read(RangeParameters).direction]
        _add_range(found, _range_pathway(found, context, call, direction), marks["onset_s"])
    return [finished(found, calls, recordings, context)]


ACTIVATION = Procedure(
    measure_activation,
    evaluate_activation,
    (RECEIVING, SENDING),
    frozenset({*_ACTIVATION_NAMES.values(), "build_up_ms"}),
    parameters=ActivationParameters,
    why_unfit=needs_direction(ActivationParameters),
    gives=lambda parameters: {_ACTIVATION_NAMES[parameters.direction], "build_up_ms"},
)
SWITCHING_RANGE = Procedure(
    measure_range,
    evaluate_range,
    BOTH_WAYS,
    frozenset(_RANGE_NAMES),
    parameters=RangeParameters,
)
