"""What becomes of background noise when someone talks (ES 202 740 8.5.5.3 and 8.5.5.5, P.1100 11.11.5 and 11.13)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from ...analysis import relative
from ...analysis.css import SHORT_PERIOD_S
from ...analysis.curves import Weighting, to_db
from ...analysis.signal import FloatArray, apply_gains, block_powers
from ...analysis.spectra import FFT_SIZE, spectrum_of
from ...analysis.switching import METER_STEP_S, metered_db
from ..bench import FULL_RATE, RECEIVING, SENDING, Bench, Point, Purpose, Recording
from ..directions import RECEIVE, SEND
from ..named_sentences import ANNEX_C_SEQUENCES
from ..procedure import Context, Procedure, Recordings, Setup, Table, calls_for
from ..results import Findings, Plot, Result
from ..terminal.ambient import Noise, lombard_db, noise_around, noise_names
from ..terminal.calls import ONE_WAY_DEAD, Caller, Parts, from_call, samples
from ..terminal.loudspeakers import finished_in_noise
from . import comfort
from .echo_over_time import in_bursts, step_times_s, two_sentences
from .probes import Probed, probed_call

_TALK_S, _AFTER_S, _GAP_S, _SET_UP_S = 10.0, 1.0, 0.05, 7.0
_NOISE_BEFORE_S = 5.0
_AT_ONCE_S = 0.2  # some devices play nothing of a call's first packets
_QUIET_S = 1.5
_ROOM_SHOWS_DB = 0.1
_FROM_THE_TALK = "Time from the start of the talk, s"
_BURSTS = {"far-end": 8, "near-end": 8, "comfort-noise": comfort.BURSTS, "convergence": 16, "far-speech": 20}
_MAIN_VALUES = dict.fromkeys(("far-end", "far-speech", "near-end"), "noise_variation_db") | {
    "comfort-noise": "comfort_noise_db",
    "convergence": "echo_over_noise_db",
    "set-up": "later_surprise_db",
}


class Parameters(Table):
    finds: Literal["far-end", "near-end", "comfort-noise", "convergence", "set-up", "far-speech"]
    noises: tuple[Noise, ...] = Field(min_length=1)
    weighting: Weighting = "A"

    @property
    def length_s(self) -> float:
        return _BURSTS.get(self.finds, 0) * SHORT_PERIOD_S

    @property
    def talk_s(self) -> float:
        return _AT_ONCE_S if self.finds == "convergence" else _TALK_S

    @property
    def noise_before_s(self) -> float:
        """The tests of a call's first moments have the noise before it. The others wait for it within the call."""
        return _NOISE_BEFORE_S if self.finds in ("convergence", "set-up") else 0.0

    def gives(self) -> set[str]:
        others = {"comfort-noise": {"comfort_spectrum_db"}, "set-up": {"first_surprise_db"}}
        return {_MAIN_VALUES[self.finds]} | others.get(self.finds, set())

    def conditions(self) -> list[str]:
        endings = ("", " speech") if self.finds == "convergence" else ("",)
        return [noise.name + ending for noise in self.noises for ending in endings]


def _talk(caller: Caller, parameters: Parameters, noise: Noise) -> dict[str, dict[Point, Parts]]:
    """By how the condition's name ends."""
    finds = parameters.finds
    if finds == "set-up":
        return {}
    if finds == "far-speech":  # the bursts let the canceller adapt
        return {"": {Point.NETWORK_IN: [(1.0, caller.bursts(RECEIVE, 14)), (_TALK_S, two_sentences(caller))]}}
    if finds == "near-end":
        return {
            "": {Point.DEVICE_IN: [(_TALK_S, caller.bursts(SEND, _BURSTS[finds], lombard_db(noise.level_on(caller))))]}
        }
    signals = {"": caller.bursts(RECEIVE, _BURSTS[finds])} | (
        {" speech": two_sentences(caller)} if finds == "convergence" else {}
    )
    return {ending: {Point.NETWORK_IN: [(parameters.talk_s, signal)]} for ending, signal in signals.items()}


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    marks, before_s = {"talk_s": parameters.talk_s}, parameters.noise_before_s
    length = samples(parameters.talk_s + parameters.length_s + 2 * _AFTER_S)
    for entry in parameters.noises:
        caller.caveats = []
        noise = noise_around(caller, entry, length)
        if parameters.finds == "comfort-noise":  # a pause shows the device's idle noise
            noise[Point.AMBIENT].append((length / FULL_RATE, np.zeros(samples(_QUIET_S))))
        await probed_call(
            caller, f"alone-{entry.name}", noise, marks, purpose=Purpose.BASELINE, noise_before_s=before_s
        )
        for ending, talk in _talk(caller, parameters, entry).items():
            await probed_call(caller, f"talk-{entry.name}{ending}", noise | talk, marks, noise_before_s=before_s)
    return caller.recordings


@dataclass(frozen=True)
class _Calls:
    """The same noise twice: alone, and with the talk."""

    alone: Probed
    talk: Probed

    @property
    def talk_s(self) -> float:
        return self.talk.made.call.marks.get("talk_s", _TALK_S)

    def room_error_db(self) -> float:
        """How far the room's own noise, which differs between the calls, can move a level of the noise that is sent.

        The measuring microphone shows it before the talk, once it has been given the spectrum of what is sent.
        """
        calls = self.alone.made, self.talk.made
        if not all(Point.UNPROCESSED in made.audio for made in calls):
            return 0.0
        span = 1.0, self.talk_s - 1.5
        first, second = (from_call(made, Point.UNPROCESSED, *span) for made in calls)
        sent, around = (spectrum_of(each, FULL_RATE, FFT_SIZE) for each in (self.alone.heard(SEND, *span), first))
        # Where the noise has nothing, what is sent is the device's own, and no gain.
        most = 4 * sent.power(300, 3400) / max(around.power(300, 3400), 1e-30)
        gains = np.sqrt(np.minimum(sent.powers / np.maximum(around.powers, 1e-30), most))
        first_db, second_db = (
            metered_db(apply_gains(each, FULL_RATE, lambda hz: np.interp(hz, sent.frequencies_hz, gains)), FULL_RATE)
            for each in (first, second)
        )
        edge = round(0.5 / METER_STEP_S)
        return float(np.abs(first_db - second_db)[edge:-edge].max())


def _add_variation(found: Findings, calls: _Calls, times_s: FloatArray, changes_db: FloatArray) -> None:
    variation_db, error_db = np.abs(changes_db).max(), calls.room_error_db()
    if error_db > _ROOM_SHOWS_DB:
        cause = f"with nobody talking, the noise in the room differs by up to {error_db:.1f} dB between two calls"
        # The greatest difference during the talk may be somewhat more than the greatest before it.
        found.add_bounded("noise_variation_db", cause, max(variation_db - 1.5 * error_db, 0), variation_db + error_db)
    else:
        found.add("noise_variation_db", variation_db)
    found.plots.append(Plot("", _FROM_THE_TALK, "Against the noise alone, dB", times_s, changes_db))


def _far_end(found: Findings, parameters: Parameters, calls: _Calls) -> None:
    before_s = 1.0 * (parameters.finds == "far-speech")
    span = calls.talk_s - 0.5 - before_s, 0.5 + before_s + parameters.length_s + _AFTER_S
    settled = round(0.5 / METER_STEP_S)
    talk_db, alone_db = (metered_db(call.heard(SEND, *span), FULL_RATE)[settled:] for call in (calls.talk, calls.alone))
    times_s = step_times_s(talk_db) - before_s
    _add_variation(found, calls, times_s, talk_db - alone_db)
    others = (("noise alone", times_s, alone_db),)
    found.plots.append(Plot("", _FROM_THE_TALK, "Level that is sent, dBov", times_s, talk_db, others=others))


def _near_end(found: Findings, parameters: Parameters, calls: _Calls) -> None:
    """A meter of 35 ms would still show the burst itself, so the noise is taken from the end of each pause."""
    span = calls.talk_s - 0.005, parameters.length_s + _AFTER_S
    talk_db, alone_db = (
        to_db(block_powers(call.heard(SEND, *span), samples(_GAP_S))) for call in (calls.talk, calls.alone)
    )
    ends = np.arange(1, len(talk_db) + 1)
    is_noise = (ends % round(SHORT_PERIOD_S / _GAP_S) == 0) | (ends * _GAP_S > parameters.length_s)
    _add_variation(found, calls, _GAP_S * ends[is_noise], (talk_db - alone_db)[is_noise])


def _comfort_noise(found: Findings, parameters: Parameters, calls: _Calls) -> None:
    comfort.add_comfort_noise(found, parameters.weighting, calls.alone, calls.talk, calls.talk_s)


def _convergence(found: Findings, parameters: Parameters, calls: _Calls) -> None:
    alone, talk = calls.alone, calls.talk
    noise_db = metered_db(alone.heard(SEND, calls.talk_s, parameters.length_s + _AFTER_S), FULL_RATE).max()
    above_db = metered_db(talk.echo(calls.talk_s, parameters.length_s), FULL_RATE) - noise_db
    times_s = step_times_s(above_db)
    is_css = talk.made.call.condition == alone.made.call.condition  # speech is a condition of its own
    counted = in_bursts(times_s) if is_css else np.ones(len(times_s), bool)
    found.add_array("echo_over_noise_db", above_db[counted][::10])
    title = "Over the noise's highest level, dB"
    found.plots.append(Plot("echo_over_noise_db", "Time, s", title, times_s[counted], above_db[counted]))
    _report_start(found, talk.made)


def _set_up(found: Findings, parameters: Parameters, calls: _Calls) -> None:
    inside = (relative.BANDS_HZ >= 300) & (relative.BANDS_HZ <= 3400)
    sent = np.pad(calls.alone.heard(SEND, 0, _SET_UP_S), (FULL_RATE, 0))
    peaks_db = relative.surprises_db(sent)[:, inside].max(axis=1)
    times_s = np.arange(len(peaks_db)) * relative.STEP / FULL_RATE - 1
    is_first = times_s < times_s[np.argmax(peaks_db > 0)] + 0.3
    found.add("first_surprise_db", peaks_db[is_first].max())
    found.add("later_surprise_db", peaks_db[~is_first].max(initial=0))
    found.caveats.append("decibels stand in for compressed pascals, so the clause's 15 and 6 cPa cannot be applied")
    found.plots.append(Plot("", "Time from the call's start, s", "Above what was foretold, dB", times_s, peaks_db))
    _report_start(found, calls.alone.made)


def _report_start(found: Findings, made: Recording) -> None:
    """Says where the first moments of a call were not as the clauses have them."""
    if made.call.noise_before_s:
        found.settings["noise before the call, s"] = made.call.noise_before_s
    else:
        found.caveats.append("the noise did not play before the call")
    if before_s := [time_s for time_s, _ in made.rig.steps if time_s < 0]:
        found.caveats.append(f"the test begins {-max(before_s):.1f} s after the call was set up, and not at once")


_READINGS = {
    "far-end": _far_end,
    "far-speech": _far_end,
    "near-end": _near_end,
    "comfort-noise": _comfort_noise,
    "convergence": _convergence,
    "set-up": _set_up,
}


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    parameters = context.read(Parameters)
    conditions = []
    for made in calls_for(Purpose.BASELINE if parameters.finds == "set-up" else Purpose.MEASUREMENT, recordings):
        condition = made.call.condition
        reference = recordings.get(f"alone-{condition}") or recordings[f"alone-{condition.removesuffix(' speech')}"]
        alone, talk = Probed.of(reference), Probed.of(made)
        conditions.append((made, reference, _Calls(alone, talk) if alone and talk else None))
    exemption = None
    if parameters.finds == "comfort-noise":
        pairs = [(calls.alone, calls.talk) for _, _, calls in conditions if calls]
        exemption = comfort.why_not_judged(pairs, _TALK_S, context)
    results = []
    for made, reference, calls in conditions:
        found = Findings()
        if calls:
            _READINGS[parameters.finds](found, parameters, calls)
        else:
            found.add(_MAIN_VALUES[parameters.finds], None, ONE_WAY_DEAD)
        if calls and exemption:
            found.doubts |= dict.fromkeys(("comfort_noise_db", "comfort_margin_db"), exemption)
            found.inapplicable |= found.doubts.keys()
        results.append(finished_in_noise(found, [made, reference], recordings, context, made.call.condition))
    return results


BACKGROUND = Procedure(
    measure,
    evaluate,
    (RECEIVING | SENDING | {Point.AMBIENT},),
    frozenset({"noise_variation_db", "comfort_noise_db", "first_surprise_db", "later_surprise_db"}),
    parameters=Parameters,
    masked_values={"comfort_spectrum_db": "comfort_margin_db", "echo_over_noise_db": "convergence_margin_db"},
    sequences=("single-talk", *ANNEX_C_SEQUENCES),
    noises=noise_names,
    gives=Parameters.gives,
    conditions=Parameters.conditions,
    suits_pairs=True,
)
