"""Activation from idle, and the change from one direction to the other (ES 202 740 8.5.5.1, P.1100 11.11.8)."""

import numpy as np
from pydantic import Field

from ...analysis.css import SHORT_BURST_S, SHORT_PERIOD_S, repeated, short_burst, voiced_sound
from ...analysis.curves import interpolated, to_db
from ...analysis.response import band_gains
from ...analysis.signal import FloatArray, apply_gains
from ...analysis.switching import FINE_STEP_S, OPEN_WITHIN_DB, build_up_steps, fine_gains_db
from .. import stimuli
from ..bench import FULL_RATE, RECEIVING, SENDING, Bench, Purpose, Recording
from ..directions import DIRECTIONS, RECEIVE, SEND, Way
from ..procedure import Context, Procedure, Recordings, Setup, Table, calls_for, needs_direction
from ..results import Findings, Plot, Result
from ..terminal.calls import (
    BURST_OVER_MEAN_DB,
    ONE_WAY_DEAD,
    START_S,
    Caller,
    css_delay_s,
    finished,
    from_call,
    of_calls,
    samples,
)
from .probes import BOTH_WAYS, Probed, probed_call

_NOMINAL_DB = {"send": -4.7, "receive": -16.0}
_ACTIVATION_NAMES = {"send": "activation_dbpa", "receive": "activation_dbm0"}
_BURSTS, _VOICED_S, _ATTEMPTS, _MOST_OUT_OF_STEP_S = 12, 1.0, 4, 0.01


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
    parts = [(START_S, bursts), (css_s, caller.css() * 10 ** (caller.gain_db(direction) / 20))]
    await caller.call("bursts", {direction.played: parts}, [direction.recorded], {"end_s": css_s + stimuli.CSS_LEAD_S})
    return caller.recordings


def _like_the_output(played: FloatArray, open_in: FloatArray, open_out: FloatArray) -> FloatArray:
    """What was played, through the response that the device has when it is open."""
    response = band_gains(open_in, open_out, FULL_RATE, 3, (50, 16000))
    known = ~np.isnan(response.gains_db)
    points = list(zip(response.frequencies_hz[known].tolist(), response.gains_db[known].tolist(), strict=True))
    return apply_gains(played, FULL_RATE, lambda hz: 10 ** (interpolated(points, hz) / 20))


def _gain_db(played: FloatArray, heard: FloatArray) -> float:
    return float(to_db(np.var(heard)) - to_db(np.var(played)))


def _add_build_up(found: Findings, gains_db: FloatArray, full_db: float) -> int | None:
    steps = build_up_steps(gains_db, full_db)
    found.add("build_up_ms", None if steps is None else 1000 * FINE_STEP_S * steps, "the gain does not settle")
    times_ms = 1000 * FINE_STEP_S * np.arange(len(gains_db))
    found.plots.append(
        Plot("", "Time from the onset, ms", "Gain against the final one, dB", times_ms, gains_db - full_db)
    )
    return steps


@of_calls("bursts")
def evaluate_activation(found: Findings, context: Context, made: Recording) -> None:
    parameters, end_s = context.read(ActivationParameters), made.call.marks["end_s"]
    direction, name = DIRECTIONS[parameters.direction], _ACTIVATION_NAMES[parameters.direction]
    found.caveats += filter(None, [parameters.departure])
    played, heard = made.audio[direction.played], made.audio[direction.recorded]
    if (delay_s := css_delay_s(made, direction, end_s)) is None:
        found.add(name, None, "the test signal did not come through")
        return found.add("build_up_ms", None, "the test signal did not come through")
    steady = (
        from_call(made, point, end_s - 0.65 + late_s, 0.5)
        for point, late_s in ((direction.played, 0), (direction.recorded, delay_s))
    )
    expected, size = _like_the_output(played, *steady), samples(SHORT_BURST_S)
    for index, level_db in enumerate(parameters.levels_db):
        start = samples(START_S + index * parameters.period_s)
        before, after = expected[start:][:size], heard[start + samples(delay_s) :][:size]
        if (full_db := _gain_db(before[size // 2 :], after[size // 2 :])) >= -OPEN_WITHIN_DB:
            found.add(name, level_db)
            found.notes += ["The first burst already opens the device, whose threshold may lie lower."] * (not index)
            _add_build_up(found, fine_gains_db(before, after, FULL_RATE), full_db)
            return
    found.add(name, None, "no burst up to the nominal level opens the device")
    found.add("build_up_ms", None, "no burst up to the nominal level opens the device")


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


def evaluate_range(recordings: Recordings, context: Context) -> list[Result]:
    calls = calls_for(Purpose.MEASUREMENT, recordings)[-1:]
    if not calls:
        return []
    found, call, marks = Findings(), Probed.of(calls[0]), calls[0].call.marks
    if not call or abs(call.receive_s - marks["delay_s"]) > _MOST_OUT_OF_STEP_S:
        for name in ("switching_range_db", "build_up_ms"):
            found.add(name, None, "the receive delay was not the same in two calls running" if call else ONE_WAY_DEAD)
    else:
        direction, span = DIRECTIONS[context.read(RangeParameters).direction], (marks["onset_s"], 0.9 * _VOICED_S)
        gains_db = fine_gains_db(call.played(direction, *span), call.heard(direction, *span), FULL_RATE)
        full_db = float(np.median(gains_db[len(gains_db) // 2 :]))
        steps = _add_build_up(found, gains_db[: len(gains_db) // 2], full_db)
        found.add(
            "switching_range_db", max(full_db - gains_db[: (steps or 0) + 5 if steps is not None else None].min(), 0.0)
        )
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
    frozenset({"switching_range_db", "build_up_ms"}),
    parameters=RangeParameters,
)
