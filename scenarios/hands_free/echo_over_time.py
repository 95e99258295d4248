"""Echo over time: steady, converging, and on a path that moves (ES 202 740 8.5.6.1, P.1100 11.11.2 to 11.11.7)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from ...analysis.css import SHORT_BURST_S, SHORT_PERIOD_S
from ...analysis.curves import to_db
from ...analysis.floor import Bracket, Floor
from ...analysis.signal import FloatArray
from ...analysis.switching import METER_STEP_S, convergence, metered_powers
from ..bench import FULL_RATE, Bench, Cue, Point, Recording
from ..directions import RECEIVE
from ..named_sentences import ANNEX_C_SEQUENCES, annex_c_sentences
from ..procedure import Context, Procedure, Recordings, Setup, Table
from ..results import Findings, Plot
from ..terminal.calls import ONE_WAY_DEAD, START_S, Caller, at_level, for_each_call, samples
from ..terminal.room import room_microphone
from .idle_noise import HIDES_ECHO, IdleNoise
from .pathway import Pathway
from .probes import BOTH_WAYS, Probed, probed_call

_TRAINING_BURSTS, _BURSTS, _CONVERGING_BURSTS, _CONVERGED_DB, _METER_S = 30, 12, 16, 40.0, 0.035
_SENTENCES_S = (0.2, 3.0), (13.7, 16.95)  # the first and the sixth, which P.1100 9.1 names
_SETTLING_S, _SAME_DB, _TALKING_WITHIN_DB = 0.2, 3.0, 20.0
_MAIN_VALUES = {"steady": "echo_variation_db", "moving": "echo_rise_db", "converging": "echo_losses_db"}


class Parameters(Table):
    path: Literal["steady", "moving", "converging"] = "steady"
    css_dbm0: tuple[float, ...] = Field(default=(-16,))
    speech: bool = False
    """Whether there is a call with a man's and a woman's sentence too."""
    allowed_db: float = Field(default=6, gt=0)
    """The clause's limit. A greater change that the room's noise may have caused is given only as bounds."""

    def gives(self) -> set[str]:
        others = {"convergence_s", "convergence_db_per_s"} if self.path == "converging" else set()
        return {_MAIN_VALUES[self.path]} | others

    def conditions(self) -> list[str]:
        names = list(dict.fromkeys(map(_css_name, self.css_dbm0)))
        return [*names, "speech"] if self.speech else names


def _css_name(level_dbm0: float) -> str:
    return f"css{level_dbm0:+g}dBm0"


def two_sentences(caller: Caller) -> FloatArray:
    """A man's and a woman's: those of P.501 Annex C if the plan names them, or else the single-talk sequence's."""
    if caller.setup.signals.annex_c_sentences:
        return annex_c_sentences(caller)
    speech = caller.speech("single-talk", RECEIVE)
    pair = np.concatenate([speech[samples(start_s) : samples(end_s)] for start_s, end_s in _SENTENCES_S])
    return at_level(pair, caller.gain_db(RECEIVE)) if caller.setup.signals.averaged else pair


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
            await probed_call(caller, name, {Point.NETWORK_IN: parts}, marks, cues, also_kept=room_microphone(bench))
        finally:
            if cues:
                await bench.act("reflector", {"state": "still"})
    return caller.recordings


@dataclass(frozen=True)
class _Echo:
    """The meter's readings at the moments of a signal that count."""

    times_s: FloatArray
    played_db: FloatArray
    powers: FloatArray
    floor: Floor

    @classmethod
    def of(cls, pathway: Pathway, start_s: float, length_s: float, is_css: bool) -> "_Echo":
        span, settled = (start_s - _SETTLING_S, length_s + _SETTLING_S), round(_SETTLING_S / METER_STEP_S)
        played, heard = (metered_powers(part(*span), FULL_RATE)[settled:] for part in (pathway.played, pathway.heard))
        times_s = step_times_s(heard)
        counted = in_bursts(times_s) if is_css else np.ones(len(times_s), bool)
        return cls(times_s[counted], to_db(played[counted]), heard[counted], pathway.floor(metered_powers))

    @property
    def measured_db(self) -> FloatArray:
        """The echo together with the noise."""
        return to_db(self.powers)

    @property
    def levels_db(self) -> Bracket:
        return self.floor.levels_db(self.powers)

    @property
    def losses_db(self) -> Bracket:
        return Bracket.exact(self.played_db) - self.levels_db

    @property
    def is_talking(self) -> NDArray[np.bool_]:
        """Where the signal has been loud for long enough that the meter has forgotten the last pause."""
        is_loud = self.played_db > self.played_db.max() - _TALKING_WITHIN_DB
        steps = round(3 * _METER_S / METER_STEP_S)
        return np.convolve(is_loud, np.ones(steps))[: len(is_loud)] == steps

    @property
    def is_hidden(self) -> NDArray[np.bool_]:
        return self.floor.hides(self.powers)


def _add_variation(found: Findings, echo: _Echo, noise: IdleNoise, is_css: bool) -> None:
    """Of the attenuation for the CSS, and of the level for speech, in whose pauses the noise is all that there is."""
    curve, title = (echo.losses_db, "Echo attenuation, dB") if is_css else (echo.levels_db, "Echo, dBov")
    measured_db = echo.played_db - echo.measured_db if is_css else echo.measured_db
    alone_db = curve.reduced(np.max) - curve.reduced(np.min)
    variation_db, is_under = float(np.ptp(measured_db)), bool(echo.is_hidden.all())
    if not is_css and is_under and noise.is_mostly_the_rooms:
        # A suppressor lets the room's noise through in the pauses alone. Note 2 of P.1100 11.11.2.1 leaves those out.
        variation_db = float(np.ptp(measured_db[echo.is_talking]))
        found.caveats.append("the pauses of the speech are left out, since the room's noise fills them")
    noise.add_change(found, "echo_variation_db", variation_db, alone_db, is_under)
    found.plots.append(Plot("", "Time, s", title, echo.times_s, measured_db))


def _add_rise(found: Findings, still: _Echo, moving: _Echo, noise: IdleNoise) -> None:
    measured_db, alone_db = moving.measured_db - still.measured_db, moving.levels_db - still.levels_db
    # As a sentence fades, the two echoes do not sink into the noise at quite the same moment.
    is_under = (moving.is_hidden | (still.is_hidden & (measured_db < _SAME_DB))) & noise.is_allowed
    highest_db = (alone_db if is_under.all() else alone_db[~is_under]).reduced(np.max)
    noise.add_change(found, "echo_rise_db", float(measured_db.max()), highest_db, bool(is_under.all()))
    title = "Echo over that of the still path, dB"
    found.plots.append(Plot("echo_rise_db", "Time, s", title, still.times_s, measured_db))


def _add_convergence(found: Findings, echo: _Echo) -> None:
    """The mask counts the noise as echo, unless it is the noise that keeps a moment from the final attenuation."""
    measured_db, is_hidden = echo.played_db - echo.measured_db, echo.is_hidden
    is_unknown = is_hidden & (measured_db < _CONVERGED_DB)
    time_s, slope = convergence(np.where(is_hidden, measured_db, echo.losses_db.likely), echo.times_s, _CONVERGED_DB)
    if is_unknown.any():
        found.add("convergence_s", None, HIDES_ECHO)
    else:
        found.add("convergence_s", time_s, f"the attenuation does not stay above {_CONVERGED_DB:g} dB")
    found.add("convergence_db_per_s", slope, "the attenuation is near its end, or near the noise, from the start")
    found.inapplicable |= {"convergence_db_per_s"} if slope is None else set()
    curve = np.where(is_unknown, np.nan, measured_db)
    found.add_array("echo_losses_db", curve[::10], HIDES_ECHO)
    bounds = np.array([measured_db, np.full(len(curve), np.inf)])
    found.plots.append(Plot("echo_losses_db", "Time, s", "Echo attenuation, dB", echo.times_s, curve, bounds=bounds))


@for_each_call
def evaluate(found: Findings, context: Context, made: Recording) -> None:
    parameters, marks = context.read(Parameters), made.call.marks
    path, is_css = parameters.path, made.call.name != "speech"
    if not (call := Probed.of(made)):
        return found.add(_MAIN_VALUES[path], None, ONE_WAY_DEAD)
    pathway = Pathway.of_echo(call, context, found)
    echo = _Echo.of(pathway, marks["start_s"], marks["length_s"], is_css)
    if path == "converging":
        return _add_convergence(found, echo)
    noise = IdleNoise.of(call, pathway, context, parameters.allowed_db)
    if path == "steady":
        _add_variation(found, echo, noise, is_css)
    else:
        _add_rise(found, echo, _Echo.of(pathway, marks["moving_s"], marks["length_s"], is_css), noise)


ECHO_OVER_TIME = Procedure(
    measure,
    evaluate,
    BOTH_WAYS,
    frozenset({"echo_variation_db", "echo_rise_db", "convergence_s", "convergence_db_per_s"}),
    parameters=Parameters,
    masked_values={"echo_losses_db": "convergence_margin_db"},
    sequences=("single-talk", *ANNEX_C_SEQUENCES),
    gives=Parameters.gives,
    conditions=Parameters.conditions,
    suits_pairs=True,
)
