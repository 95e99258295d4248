"""How a jitter buffer meets one second of delay variation, and gives the delay back (ES 202 740 8.5.7.4)."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...analysis.delay import WINDOW_S, find_delay
from ...analysis.signal import FloatArray, excerpt, resample_steeply
from ...profiles import Profile
from ...profiles.profile import REFERENCE, keep_order
from ...rtp.codecs import FRAME_S
from .. import stimuli
from ..bench import FULL_RATE, RECEIVING, Bench, Call, Point, Purpose, Recording
from ..directions import RECEIVE
from ..missing import Passage, add_missing_speech
from ..procedure import HEARS_SPEECH, NOT_P501, SHORTENED, Context, Procedure, Recordings, Setup, calls_for
from ..results import Findings, Result
from ..rig import check_rig
from ..scoring import as_heard, score_each
from ..skew import clock_trim_ppm, report_trim
from ..terminal.room import room_microphone
from .noisy_scores import NoiseCost, call_end, room_noise

_CALLS, _REPEATS, _EVERY_S, _MOST_MS = 10, 5, 5.0, 50.0
# The variation lies in the middle of the first sentence. The last CSS begins 20 s after it, behind the fifth.
_FIRST_CSS_END_S, _FIRST_SENTENCE_S, _VARIATION_S, _SECOND_SENTENCE_S = 5.0, 5.0, (7.0, 8.0), 9.0
_EARLY_SECOND_SENTENCE_S = 10.0  # in the calls of releases that left no mark of it
_CSS_S, _TAIL_S = 0.84, 1.66
_NO_SCORE = "a score is missing"


def variation(seed: int, duration_s: float) -> Profile:
    """No packet overtakes another."""
    delays_ms, (first, last) = (
        np.zeros(round(duration_s / FRAME_S)),
        (round(time_s / FRAME_S) for time_s in _VARIATION_S),
    )
    draws = np.random.default_rng(seed).random(last - first - 2)
    delays_ms[first : last - 2] = np.round(_MOST_MS * draws / draws.max())
    return Profile("variation", keep_order(delays_ms), description="up to 50 ms more for 1 s, in order")


def _sentence_starts_s(second_s: float) -> list[float]:
    return [_FIRST_SENTENCE_S, *(second_s + repeat * _EVERY_S for repeat in range(_REPEATS - 1))]


async def measure(bench: Bench, setup: Setup) -> Recordings:
    trim_ppm, rate, recordings = await clock_trim_ppm(bench, setup), bench.codec.sample_rate, {}
    count, css = min(setup.sentence_count, _CALLS), stimuli.css_lead(rate)
    starts_s = _sentence_starts_s(_SECOND_SENTENCE_S)
    last_css_s = starts_s[-1] + WINDOW_S
    duration_s = last_css_s + _CSS_S + _TAIL_S
    caveats = [SHORTENED] * (count < _CALLS) + [NOT_P501] * (not setup.is_p501)
    for index in range(count):
        signal, sentence = np.zeros(round(duration_s * rate), np.float32), index % len(setup.sentences)
        parts = [(_FIRST_CSS_END_S - stimuli.CSS_LEAD_S, css), (last_css_s, css[-round(_CSS_S * rate) :])]
        for start_s, part in [*parts, *((start_s, setup.sentences[sentence]) for start_s in starts_s)]:
            signal[round(start_s * rate) :][: len(part)] += part
        call = Call(
            f"call-{index + 1}",
            duration_s,
            variation(index, duration_s),
            clock_ppm=trim_ppm,
            marks={"second_sentence_s": _SECOND_SENTENCE_S},
            kept=(*RECEIVING, *room_microphone(bench)),
            caveats=tuple(caveats),
        )
        clean = {Point.CLEAN: setup.clean_sentences[sentence]} if setup.clean_sentences else {}
        recordings[call.name] = await bench.call(call, {Point.NETWORK_IN: signal, **clean})
    return recordings


class _Reading(NamedTuple):
    """Of one call. NaN stands for what is missing."""

    adapting_mos: float
    recovering_mos: float
    delay_rise_ms: float
    noise_cost: NoiseCost


def _read(made: Recording, context: Context, found: Findings) -> _Reading:
    """The equipment's own delay is in both of the delays, and so not in their difference."""
    played, rate = made.audio[Point.NETWORK_IN], context.codec.sample_rate
    heard = as_heard(made.audio[Point.DEVICE_OUT], rate, Point.DEVICE_OUT, context.interface, found)
    starts_s = _sentence_starts_s(made.call.marks.get("second_sentence_s", _EARLY_SECOND_SENTENCE_S))
    before_s, after_s = (
        stimuli.third_css_delay(played, heard, rate, end_s, 0).delay_s
        for end_s in (_FIRST_CSS_END_S, starts_s[-1] + WINDOW_S + _CSS_S)
    )

    search_s, size = (0, stimuli.LONGEST_DEVICE_DELAY_S), round(WINDOW_S * rate)
    sentences = [
        Passage(start_s, WINDOW_S, find_delay(played, heard, rate, start_s, WINDOW_S, search_s)) for start_s in starts_s
    ]
    add_missing_speech(found, made.call, RECEIVE, (played, heard), rate, sentences)

    def signals(sentence: Passage) -> tuple[FloatArray, FloatArray]:
        heard_s = sentence.start_s + (sentence.delay.delay_s or before_s or 0)
        return excerpt(played, round(sentence.start_s * rate), size), excerpt(heard, round(heard_s * rate), size)

    pairs = [signals(sentence) for sentence in sentences]
    quiet, room = call_end(heard, rate), room_noise(made, RECEIVE, context.interface, rate)
    if context.scorer.takes_fullband and Point.CLEAN in made.audio:  # for P.863's super-wideband mode
        clean = excerpt(made.audio[Point.CLEAN], 0, round(WINDOW_S * FULL_RATE))
        pairs = [(clean, resample_steeply(degraded, rate, FULL_RATE)) for _, degraded in pairs]
        room = None if room is None else resample_steeply(room, rate, FULL_RATE)
        quiet, rate = resample_steeply(quiet, rate, FULL_RATE), FULL_RATE
    elif context.scorer.takes_fullband:
        found.caveats.append("the scorer's reference is limited to the codec's band, since the run holds no other")
    scores = np.array(score_each(pairs, rate, context.scorer)[0], float)
    rise_ms = np.nan if before_s is None or after_s is None else 1000 * (after_s - before_s)
    cost = NoiseCost()
    if context.interface.kind == "acoustic":
        cost = NoiseCost.of(*pairs[-1], quiet, room, rate, context.scorer)
    return _Reading(scores[0], scores[1:].min(), rise_ms, cost)


def _mean(values: Iterable[float]) -> float | None:
    mean = float(np.mean([*values]))
    return None if np.isnan(mean) else mean


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    calls, found = calls_for(Purpose.MEASUREMENT, recordings), Findings()
    if not calls:
        return []
    read = [_read(made, context, found) for made in calls]
    cost = NoiseCost.mean([each.noise_cost for each in read])
    cost.add_score(found, "adapting_mos", _mean(each.adapting_mos for each in read), _NO_SCORE)
    cost.add_score(found, "recovering_mos", _mean(each.recovering_mos for each in read), _NO_SCORE)
    found.add("delay_rise_ms", _mean(each.delay_rise_ms for each in read), "a CSS did not come through")
    report_trim(recordings, calls[0].call.clock_ppm, found)
    return [found.result(REFERENCE, check_rig(calls, context.tolerance_ms, found))]


BUFFER_ADJUSTMENT = Procedure(
    measure,
    evaluate,
    (RECEIVING,),
    frozenset({"adapting_mos", "recovering_mos", "delay_rise_ms"}),
    guarded_values=HEARS_SPEECH,
    takes_clean_sentences=True,
)
