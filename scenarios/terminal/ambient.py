"""Sending speech in ambient noise (TS 26.132 8.12)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from ...analysis import noise_reduction
from ...analysis.response import aligned
from ...analysis.signal import FloatArray, excerpt, resample_steeply
from .. import stimuli
from ..bench import FULL_RATE, NOISE_FEEDS, NOMINAL_DBOV, SENDING, Bench, Loudspeaker, Point, Purpose, Recording
from ..directions import SEND
from ..procedure import SHORTENED, Context, Procedure, Recordings, ScoreError, Setup, Table, calls_for, lacking
from ..results import Findings, Result
from ..scoring import score_each, scoring_rate
from .calls import MOUTH_DBPA, NOT_HEARD, Caller, Parts, finished, samples
from .loudspeakers import finished_in_noise, loops_for

ONE_PASCAL_DB = 93.98
UNEVEN_MOUTH = "the bench file has no mouth_equaliser, so the mouth's own response is in the result"

_SENTENCE_S = 4.0
_SCORER_FULL_SCALE_DBPA = 30.0
_SCORES = ("s_mos", "n_mos", "g_mos")
_AVERAGED = ("noise_reduction_db", "mos_in_noise", *_SCORES)


class Noise(NamedTuple):
    name: str
    """How the user's file begins."""
    kind: Literal["babble", "traffic", "car"]
    level_dba: float
    is_assumed: bool = False
    """Whether the standard leaves the level to the user's own recording."""

    def level_on(self, caller: Caller) -> float:
        if self.is_assumed and self.name not in caller.setup.noise_dba:
            caller.caveats.append(
                f"the bench file gives no level for {self.name}, so {self.level_dba:g} dB(A) is assumed"
            )
        return caller.setup.noise_dba.get(self.name, self.level_dba)


def noise_names(parameters: Any) -> list[str]:
    """The `noises` of a procedure that plays those of its parameter `noises`."""
    return [noise.name for noise in parameters.noises]


def lombard_db(noise_dba: float) -> float:
    """How much louder one talks in that noise (P.1100 7.1.3)."""
    return 8.0 if noise_dba >= 77 else 0.3 * max(noise_dba - 50, 0)


class Parameters(Table):
    noises: tuple[Noise, ...] = Field(min_length=1)
    speech_dbpa: float = Field(default=-1.7, ge=-40, le=20)
    n_mos_line: tuple[float, float] = (1, 0)
    """The factor and the offset that the clause applies to the scorer's N-MOS."""
    lombard: bool = False
    eight_sentences: bool = False
    """The run's own, after noise alone, as EG 202 396-3 has it. Their level is then the plan's `signals`."""


def _loops(caller: Caller, noise: Noise, loudspeakers: Sequence[Loudspeaker]) -> list[FloatArray]:
    assert caller.setup.sounds
    sound = caller.setup.sounds.noise(noise.name, noise.kind)
    caller.caveats += sound.caveats
    level_dbov = noise.level_on(caller) - ONE_PASCAL_DB - MOUTH_DBPA
    return loops_for(loudspeakers, sound, level_dbov, caller.caveats)


def looped_noise(caller: Caller, noise: Noise, length: int) -> FloatArray:
    """Its first track at its A-weighted level, for an electrical input."""
    return np.resize(_loops(caller, noise, [Loudspeaker()])[0], length)


def noise_around(caller: Caller, noise: Noise, length: int) -> dict[Point, Parts]:
    """For each of the bench's loudspeakers, from the start of a call. Together they give its A-weighted level."""
    loops = _loops(caller, noise, caller.bench.interface.loudspeakers)
    return {point: [(0.0, np.resize(loop, length))] for point, loop in zip(NOISE_FEEDS, loops, strict=False)}


def _speech(caller: Caller, parameters: Parameters) -> tuple[FloatArray, dict[str, float]]:
    standard = 8 if parameters.eight_sentences else 20
    count = min(max(caller.setup.sentence_count, 2), standard)
    caller.caveats += [SHORTENED] * (count < standard)
    if parameters.eight_sentences:
        speech = stimuli.after_silence(caller.sentences(SEND, 0, count), 2 * _SENTENCE_S, FULL_RATE)
        return speech, {"sentences": count + 2, "conditioning": 2}
    gain_db = parameters.speech_dbpa - MOUTH_DBPA - NOMINAL_DBOV - caller.gain_db(SEND)  # this level is at the mouth
    speech = caller.speech("noise-speech", SEND, gain_db, count * _SENTENCE_S)
    return speech, {"sentences": count, "conditioning": 4 if count >= 8 else 1}


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    quiet_speech, marks = _speech(caller, parameters)
    if bench.interface.kind != "acoustic":
        caller.caveats.append("speech and noise are added up, where P.381 has recordings from a headset")
    elif Point.UNPROCESSED not in bench.points:
        caller.caveats.append("the sum of speech and noise stands in for a measuring microphone")
    if not bench.interface.has_mouth_equaliser:
        caller.caveats.append(UNEVEN_MOUTH)
    if setup.band in ("super-wideband", "fullband"):
        caller.caveats.append("the calibration of TS 103 281 9.5 is not done")
    common = caller.caveats
    for entry in parameters.noises:
        caller.caveats = common[:]
        raised_db = lombard_db(entry.level_on(caller)) * parameters.lombard
        speech = quiet_speech * 10 ** (raised_db / 20)
        settings = {"Lombard gain, dB": round(raised_db, 1)} if parameters.lombard else {}
        length = len(speech) + samples(1)
        signals = {Point.DEVICE_IN: [(0.0, speech)]}
        if bench.interface.kind == "acoustic":
            signals |= noise_around(caller, entry, length)
        else:
            signals[Point.DEVICE_IN].append((0.0, looped_noise(caller, entry, length)))
        signals[Point.CLEAN] = [(0.0, speech)]
        await caller.call(
            f"noise-{entry.name}", signals, [Point.NETWORK_OUT, Point.UNPROCESSED], marks, settings, tail_s=0
        )
    return caller.recordings


def _three_signals(made: Recording) -> list[FloatArray] | None:
    """Clean, unprocessed and processed, in step, with the conditioning left out."""
    first, last = (samples(made.call.marks[name] * _SENTENCE_S) for name in ("conditioning", "sentences"))
    clean = excerpt(made.audio[Point.CLEAN], 0, last)
    sources = [Point.UNPROCESSED] if Point.UNPROCESSED in made.audio else [Point.DEVICE_IN, *NOISE_FEEDS]
    unprocessed = np.sum([excerpt(made.audio[point], 0, last) for point in sources if point in made.audio], axis=0)
    processed = aligned(unprocessed, made.audio[Point.NETWORK_OUT], FULL_RATE)
    return None if processed is None else [signal[first:] for signal in (clean, unprocessed, processed)]


def _add_scores(found: Findings, signals: list[FloatArray], context: Context) -> None:
    clean, unprocessed, processed = (resample_steeply(signal, FULL_RATE, 8000) for signal in signals)
    reduction_db = noise_reduction(clean, unprocessed, processed, 8000)
    found.add("noise_reduction_db", reduction_db, "the speech does not stand out from the noise in its pauses")
    sentences = np.reshape(signals, (3, -1, samples(_SENTENCE_S))).swapaxes(0, 1)
    rate = scoring_rate(context.scorer)
    pairs = (
        (resample_steeply(clean, FULL_RATE, rate), resample_steeply(sent, FULL_RATE, rate))
        for clean, _, sent in sentences
    )
    scores, failures = score_each(pairs, rate, context.scorer)
    known = [score for score in scores if score is not None]
    found.add("mos_in_noise", None if failures else float(np.mean(known)), failures[0] if failures else None)
    table, reason = None, "it needs a licensed scorer: give --noise-scorer"
    if context.noise_scorer:
        scales = np.array([*[10 ** ((MOUTH_DBPA - _SCORER_FULL_SCALE_DBPA) / 20)] * 2, 1])[:, None]
        try:
            table = np.array([context.noise_scorer(three * scales, FULL_RATE, context.band) for three in sentences])
            table[:, 1] = np.polyval(context.read(Parameters).n_mos_line, table[:, 1])
        except ScoreError as error:
            reason = str(error)
    else:
        found.inapplicable |= set(_SCORES)
    for column, name in enumerate(_SCORES):
        found.add(name, None if table is None else table[:, column].mean(), reason)
        if table is not None and len(table) > 1:
            found.add(f"{name}_deviation", table[:, column].std(ddof=1))


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    calls, results = calls_for(Purpose.MEASUREMENT, recordings), []
    for made in calls:
        found = Findings()
        if signals := _three_signals(made):
            _add_scores(found, signals, context)
        else:
            for name in _AVERAGED:
                found.add(name, None, NOT_HEARD)
        results.append(finished_in_noise(found, [made], recordings, context, made.call.condition))
    if len(calls) == len(context.read(Parameters).noises):
        found = Findings()
        for name in _AVERAGED:
            values = [value for result in results if isinstance(value := result.values[name], float)]
            reason = next((result.reasons[name] for result in results if name in result.reasons), None)
            found.add(name, None if reason else float(np.mean(values)), reason)
        found.inapplicable |= results[0].inapplicable
        found.caveats += [caveat for result in results for caveat in result.caveats]
        mean = finished(found, calls, recordings, context, "mean")
        faults = (result.invalid_reason for result in (mean, *results))
        results.append(replace(mean, invalid_reason=next(filter(None, faults), None)))
    return results


AMBIENT_NOISE = Procedure(
    measure,
    evaluate,
    (SENDING,),
    frozenset(_AVERAGED),
    parameters=Parameters,
    why_unfit=lambda bench, _: (
        lacking(bench.points, frozenset({Point.AMBIENT})) if bench.interface.kind == "acoustic" else None
    ),
    sequences=("noise-speech",),
    noises=noise_names,
    conditions=lambda parameters: [*noise_names(parameters), "mean"],
)
