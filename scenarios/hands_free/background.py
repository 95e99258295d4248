"""What becomes of background noise when someone talks (ES 202 740 8.5.5.3 and 8.5.5.5, P.1100 11.11.5 and 11.13)."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from pydantic import Field

from ...analysis import relative
from ...analysis.css import SHORT_PERIOD_S
from ...analysis.curves import Weighting, to_db, weighting_db
from ...analysis.signal import FloatArray, block_powers
from ...analysis.spectra import FFT_SIZE, spectrum_of
from ...analysis.switching import METER_STEP_S, metered_db
from ..bench import FULL_RATE, RECEIVING, SENDING, Bench, Point, Purpose
from ..directions import RECEIVE, SEND
from ..procedure import Context, Procedure, Recordings, Setup, Table, calls_for
from ..results import FREQUENCY, Findings, Plot, Result
from ..terminal.ambient import Noise, lombard_db, looped_noise, noise_names
from ..terminal.calls import ONE_WAY_DEAD, Caller, Parts, finished, samples
from .echo_over_time import in_bursts, step_times_s, two_sentences
from .probes import Probed, probed_call

_TALK_S, _AFTER_S, _GAP_S, _SET_UP_S = 10.0, 1.0, 0.05, 7.0
_FROM_THE_TALK = "Time from the start of the talk, s"
_BURSTS = {"far-end": 8, "near-end": 8, "comfort-noise": 29, "convergence": 16, "far-speech": 20}


class Parameters(Table):
    finds: Literal["far-end", "near-end", "comfort-noise", "convergence", "set-up", "far-speech"]
    noises: tuple[Noise, ...] = Field(min_length=1)
    weighting: Weighting = "A"

    @property
    def length_s(self) -> float:
        return _BURSTS.get(self.finds, 0) * SHORT_PERIOD_S

    def gives(self) -> set[str]:
        others = {"comfort-noise": {"comfort_spectrum_db"}, "set-up": {"first_surprise_db"}}
        return {_READINGS[self.finds][1]} | others.get(self.finds, set())

    def conditions(self) -> list[str]:
        endings = ("", " speech") if self.finds == "convergence" else ("",)
        return [noise.name + ending for noise in self.noises for ending in endings]


def _talk(caller: Caller, finds: str, noise: Noise) -> dict[str, dict[Point, Parts]]:
    """By how the condition's name ends."""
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
    return {ending: {Point.NETWORK_IN: [(_TALK_S, signal)]} for ending, signal in signals.items()}


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    for entry in parameters.noises:
        caller.caveats = []
        noise = {
            Point.AMBIENT: [(0.0, looped_noise(caller, entry, samples(_TALK_S + parameters.length_s + 2 * _AFTER_S)))]
        }
        await probed_call(caller, f"alone-{entry.name}", noise, purpose=Purpose.BASELINE)
        for ending, talk in _talk(caller, parameters.finds, entry).items():
            await probed_call(caller, f"talk-{entry.name}{ending}", noise | talk)
    return caller.recordings


def _add_variation(found: Findings, times_s: FloatArray, changes_db: FloatArray) -> None:
    found.add("noise_variation_db", np.abs(changes_db).max())
    found.plots.append(Plot("", _FROM_THE_TALK, "Against the noise alone, dB", times_s, changes_db))


def _far_end(found: Findings, parameters: Parameters, alone: Probed, talk: Probed) -> None:
    before_s = 1.0 * (parameters.finds == "far-speech")
    span, settled = (
        (_TALK_S - 0.5 - before_s, 0.5 + before_s + parameters.length_s + _AFTER_S),
        round(0.5 / METER_STEP_S),
    )
    talk_db, alone_db = (metered_db(call.heard(SEND, *span), FULL_RATE)[settled:] for call in (talk, alone))
    times_s = step_times_s(talk_db) - before_s
    _add_variation(found, times_s, talk_db - alone_db)
    others = (("noise alone", times_s, alone_db),)
    found.plots.append(Plot("", _FROM_THE_TALK, "Level that is sent, dBov", times_s, talk_db, others=others))


def _near_end(found: Findings, parameters: Parameters, alone: Probed, talk: Probed) -> None:
    """A meter of 35 ms would still show the burst itself, so the noise is taken from the end of each pause."""
    span = _TALK_S - 0.005, parameters.length_s + _AFTER_S
    changes_db = np.subtract(*(to_db(block_powers(call.heard(SEND, *span), samples(_GAP_S))) for call in (talk, alone)))
    ends = np.arange(1, len(changes_db) + 1)
    is_noise = (ends % round(SHORT_PERIOD_S / _GAP_S) == 0) | (ends * _GAP_S > parameters.length_s)
    _add_variation(found, _GAP_S * ends[is_noise], changes_db[is_noise])


def _comfort_noise(found: Findings, parameters: Parameters, alone: Probed, talk: Probed) -> None:
    original, comfort = (
        spectrum_of(call.heard(SEND, _TALK_S + talk.receive_s, 10), FULL_RATE, FFT_SIZE).within(100, 8000)
        for call in (alone, talk)
    )
    weights_db = weighting_db(parameters.weighting, original.frequencies_hz)
    found.add("comfort_noise_db", comfort.weighted(weights_db).level_db() - original.weighted(weights_db).level_db())
    is_sent = original.powers > original.powers.max() * 1e-6  # not beyond the codec's band
    frequencies_hz, changes_db = (
        original.frequencies_hz[is_sent],
        (to_db(comfort.powers) - to_db(original.powers))[is_sent],
    )
    found.add_array("frequencies_hz", frequencies_hz.round(1))
    found.add_array("comfort_spectrum_db", changes_db.round(2))
    found.plots.append(
        Plot("comfort_spectrum_db", FREQUENCY, "Against the original noise, dB", frequencies_hz, changes_db)
    )


def _convergence(found: Findings, parameters: Parameters, alone: Probed, talk: Probed) -> None:
    noise_db = metered_db(alone.heard(SEND, _TALK_S, parameters.length_s + _AFTER_S), FULL_RATE).max()
    above_db = metered_db(talk.echo(_TALK_S, parameters.length_s), FULL_RATE) - noise_db
    times_s = step_times_s(above_db)
    is_css = talk.made.call.condition == alone.made.call.condition  # speech is a condition of its own
    counted = in_bursts(times_s) if is_css else np.ones(len(times_s), bool)
    found.add_array("echo_over_noise_db", above_db[counted][::10])
    title = "Over the noise's highest level, dB"
    found.plots.append(Plot("echo_over_noise_db", "Time, s", title, times_s[counted], above_db[counted]))


def _set_up(found: Findings, parameters: Parameters, alone: Probed, talk: Probed) -> None:
    inside = (relative.BANDS_HZ >= 300) & (relative.BANDS_HZ <= 3400)
    peaks_db = relative.surprises_db(np.pad(alone.heard(SEND, 0, _SET_UP_S), (FULL_RATE, 0)))[:, inside].max(axis=1)
    times_s = np.arange(len(peaks_db)) * relative.STEP / FULL_RATE - 1
    is_first = times_s < times_s[np.argmax(peaks_db > 0)] + 0.3
    found.add("first_surprise_db", peaks_db[is_first].max())
    found.add("later_surprise_db", peaks_db[~is_first].max(initial=0))
    found.caveats.append("decibels stand in for compressed pascals, so the clause's 15 and 6 cPa cannot be applied")
    found.plots.append(Plot("", "Time from the call's start, s", "Above what was foretold, dB", times_s, peaks_db))


_READINGS: dict[str, tuple[Callable[[Findings, Parameters, Probed, Probed], None], str]] = {
    "far-end": (_far_end, "noise_variation_db"),
    "far-speech": (_far_end, "noise_variation_db"),
    "near-end": (_near_end, "noise_variation_db"),
    "comfort-noise": (_comfort_noise, "comfort_noise_db"),
    "convergence": (_convergence, "echo_over_noise_db"),
    "set-up": (_set_up, "later_surprise_db"),
}


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    parameters, results = context.read(Parameters), []
    read, main_value = _READINGS[parameters.finds]
    for made in calls_for(Purpose.BASELINE if parameters.finds == "set-up" else Purpose.MEASUREMENT, recordings):
        condition = made.call.condition
        reference = recordings.get(f"alone-{condition}") or recordings[f"alone-{condition.removesuffix(' speech')}"]
        found, alone, talk = Findings(), Probed.of(reference), Probed.of(made)
        if alone and talk:
            read(found, parameters, alone, talk)
        else:
            found.add(main_value, None, ONE_WAY_DEAD)
        results.append(finished(found, [reference, made], recordings, context, condition))
    return results


BACKGROUND = Procedure(
    measure,
    evaluate,
    (RECEIVING | SENDING | {Point.AMBIENT},),
    frozenset({"noise_variation_db", "comfort_noise_db", "first_surprise_db", "later_surprise_db"}),
    parameters=Parameters,
    masked_values={"comfort_spectrum_db": "comfort_margin_db", "echo_over_noise_db": "convergence_margin_db"},
    sequences=("single-talk",),
    noises=noise_names,
    gives=Parameters.gives,
    conditions=Parameters.conditions,
    suits_pairs=True,
)
