"""Echo over time: steady, converging, and on a path that moves (ES 202 740 8.5.6.1, P.1100 11.11.2 to 11.11.7)."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ...analysis.css import SHORT_BURST_S, SHORT_PERIOD_S
from ...analysis.signal import FloatArray
from ...analysis.switching import METER_STEP_S, convergence, metered_db
from ..bench import FULL_RATE, Bench, Cue, Point, Recording
from ..directions import RECEIVE
from ..procedure import Context, Procedure, Recordings, Setup, Table
from ..results import Findings, Plot
from ..terminal.calls import ONE_WAY_DEAD, START_S, Caller, for_each_call, samples
from .probes import BOTH_WAYS, Probed, probed_call

_TRAINING_BURSTS, _BURSTS, _CONVERGING_BURSTS, _CONVERGED_DB, _METER_S = 30, 12, 16, 40.0, 0.035
_MAIN_VALUES = {"steady": "echo_variation_db", "moving": "echo_rise_db", "converging": "echo_losses_db"}


class Parameters(Table):
    path: Literal["steady", "moving", "converging"] = "steady"
    css_dbm0: tuple[float, ...] = Field(default=(-16,))
    speech: bool = False
    """Whether there is a call with a man's and a woman's sentence too."""

    def gives(self) -> set[str]:
        others = {"convergence_s", "convergence_db_per_s"} if self.path == "converging" else set()
        return {_MAIN_VALUES[self.path]} | others

    def conditions(self) -> list[str]:
        names = list(dict.fromkeys(map(_css_name, self.css_dbm0)))
        return [*names, "speech"] if self.speech else names


def _css_name(level_dbm0: float) -> str:
    return f"css{level_dbm0:+g}dBm0"


def two_sentences(caller: Caller) -> FloatArray:
    """The first and the fourth of the single-talk sequence, whose talkers change after every three."""
    speech, size = caller.speech("single-talk", RECEIVE), samples(2.85)
    return np.concatenate([speech[:size], speech[3 * size : 4 * size]])


def in_bursts(times_s: FloatArray) -> NDArray[np.bool_]:
    """The active part of each short CSS, less the meter's time constant."""
    within_s = np.round(times_s, 6) % SHORT_PERIOD_S
    return (within_s >= _METER_S) & (within_s <= SHORT_BURST_S - METER_STEP_S)


def step_times_s(levels_db: FloatArray) -> FloatArray:
    return METER_STEP_S * np.arange(1, len(levels_db) + 1)


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    count = _CONVERGING_BURSTS if parameters.path == "converging" else _BURSTS
    signals = {_css_name(dbm0): (caller.bursts(RECEIVE, count, dbm0 + 16), dbm0 + 16) for dbm0 in parameters.css_dbm0}
    for name in parameters.conditions():
        signal, gain_db = signals.get(name) or (two_sentences(caller), 0)
        training = caller.bursts(RECEIVE, _TRAINING_BURSTS, gain_db)[: 0 if parameters.path == "converging" else None]
        start_s, length_s = START_S + len(training) / FULL_RATE + (name == "speech"), len(signal) / FULL_RATE
        parts, marks = [(START_S, training), (start_s, signal)], {"start_s": start_s, "length_s": length_s}
        cues: tuple[Cue, ...] = ()
        if parameters.path == "moving":
            cues = (Cue(start_s + length_s + 0.5, action="reflector", values={"state": "moving"}),)
            marks["moving_s"] = cues[0].time_s + setup.pause_s
            parts.append((marks["moving_s"], signal))
        try:
            await probed_call(caller, name, {Point.NETWORK_IN: parts}, marks, cues)
        finally:
            if cues:
                await bench.act("reflector", {"state": "still"})
    return caller.recordings


@for_each_call
def evaluate(found: Findings, context: Context, made: Recording) -> None:
    path, marks, is_css = context.read(Parameters).path, made.call.marks, made.call.name != "speech"
    if not (call := Probed.of(made)):
        return found.add(_MAIN_VALUES[path], None, ONE_WAY_DEAD)

    def level_db(start_s: float, of_echo: bool = True) -> FloatArray:
        """The meter has had 0.2 s to settle."""
        span = start_s - 0.2, marks["length_s"] + 0.2
        return metered_db(call.echo(*span) if of_echo else call.played(RECEIVE, *span), FULL_RATE)[
            round(0.2 / METER_STEP_S) :
        ]

    echo_db = level_db(marks["start_s"])
    times_s = step_times_s(echo_db)
    counted = in_bursts(times_s) if is_css else np.ones(len(times_s), bool)
    curve: FloatArray
    if path == "moving":
        curve, title = level_db(marks["moving_s"]) - echo_db, "Echo over that of the still path, dB"
        found.add("echo_rise_db", curve[counted].max())
    else:
        curve, title = (
            (level_db(marks["start_s"], False) - echo_db, "Echo attenuation, dB") if is_css else (echo_db, "Echo, dBov")
        )
        if path == "steady":
            found.add("echo_variation_db", float(np.ptp(curve[counted])))
    if path == "converging":
        time_s, slope = convergence(curve[counted], times_s[counted], _CONVERGED_DB)
        found.add("convergence_s", time_s, f"the attenuation does not stay above {_CONVERGED_DB:g} dB")
        found.add("convergence_db_per_s", slope, "the attenuation is near its end from the start")
        found.inapplicable |= {"convergence_db_per_s"} if slope is None else set()
        found.add_array("echo_losses_db", curve[counted][::10])
    found.plots.append(
        Plot(_MAIN_VALUES[path] * (path != "steady"), "Time, s", title, times_s[counted], curve[counted])
    )


ECHO_OVER_TIME = Procedure(
    measure,
    evaluate,
    BOTH_WAYS,
    frozenset({"echo_variation_db", "echo_rise_db", "convergence_s", "convergence_db_per_s"}),
    parameters=Parameters,
    masked_values={"echo_losses_db": "convergence_margin_db"},
    sequences=("single-talk",),
    gives=Parameters.gives,
    conditions=Parameters.conditions,
    suits_pairs=True,
)
