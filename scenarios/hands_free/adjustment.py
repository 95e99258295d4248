"""How a jitter buffer meets one second of delay variation, and gives the delay back (ES 202 740 8.5.7.4)."""

import numpy as np

from ...analysis.delay import WINDOW_S, find_delay
from ...analysis.signal import FloatArray, excerpt
from ...profiles import Profile
from ...profiles.profile import REFERENCE, keep_order
from ...rtp.codecs import FRAME_S
from .. import stimuli
from ..bench import RECEIVING, Bench, Call, Point, Purpose, Recording
from ..directions import RECEIVE
from ..missing import Passage, add_missing_speech
from ..procedure import HEARS_SPEECH, NOT_P501, SHORTENED, Context, Procedure, Recordings, Setup, calls_for
from ..results import Findings, Result
from ..rig import check_rig
from ..scoring import score_each
from ..skew import clock_trim_ppm, report_trim

_CALLS, _REPEATS, _EVERY_S, _MOST_MS = 10, 5, 5.0, 50.0
# The variation lies in the middle of the first sentence. The last CSS begins 21 s after it, behind the fifth.
_FIRST_CSS_END_S, _SPEECH_S, _VARIATION_S, _LAST_CSS_END_S = 5.0, 5.0, (7.0, 8.0), 29.84


def variation(seed: int, duration_s: float) -> Profile:
    """No packet overtakes another."""
    delays_ms, (first, last) = (
        np.zeros(round(duration_s / FRAME_S)),
        (round(time_s / FRAME_S) for time_s in _VARIATION_S),
    )
    draws = np.random.default_rng(seed).random(last - first - 2)
    delays_ms[first : last - 2] = np.round(_MOST_MS * draws / draws.max())
    return Profile("variation", keep_order(delays_ms), description="up to 50 ms more for 1 s, in order")


async def measure(bench: Bench, setup: Setup) -> Recordings:
    trim_ppm, rate, recordings = await clock_trim_ppm(bench, setup), bench.codec.sample_rate, {}
    duration_s, count, css = _LAST_CSS_END_S + 1.16, min(setup.sentence_count, _CALLS), stimuli.css_lead(rate)
    caveats = [SHORTENED] * (count < _CALLS) + [NOT_P501] * (not setup.is_p501)
    for index in range(count):
        signal, sentence = np.zeros(round(duration_s * rate), np.float32), setup.sentences[index % len(setup.sentences)]
        parts = [(_FIRST_CSS_END_S - stimuli.CSS_LEAD_S, css), (_LAST_CSS_END_S - 0.84, css[-round(0.84 * rate) :])]
        for start_s, part in [*parts, *((_SPEECH_S + repeat * _EVERY_S, sentence) for repeat in range(_REPEATS))]:
            signal[round(start_s * rate) :][: len(part)] += part
        call = Call(
            f"call-{index + 1}",
            duration_s,
            variation(index, duration_s),
            clock_ppm=trim_ppm,
            kept=tuple(RECEIVING),
            caveats=tuple(caveats),
        )
        recordings[call.name] = await bench.call(call, {Point.NETWORK_IN: signal})
    return recordings


def _read(made: Recording, context: Context, found: Findings) -> list[float]:
    """The first score, the lowest of the others, and the rise in delay. NaN for what is missing."""
    played, heard, rate = made.audio[Point.NETWORK_IN], made.audio[Point.DEVICE_OUT], context.codec.sample_rate
    before_s, after_s = (
        stimuli.third_css_delay(played, heard, rate, end_s, 0).delay_s for end_s in (_FIRST_CSS_END_S, _LAST_CSS_END_S)
    )

    search_s, size = (0, stimuli.LONGEST_DEVICE_DELAY_S), round(WINDOW_S * rate)
    sentences = [
        Passage(start_s, WINDOW_S, find_delay(played, heard, rate, start_s, WINDOW_S, search_s))
        for start_s in _SPEECH_S + _EVERY_S * np.arange(_REPEATS)
    ]
    add_missing_speech(found, made.call, RECEIVE, (played, heard), rate, sentences)

    def signals(sentence: Passage) -> tuple[FloatArray, FloatArray]:
        heard_s = sentence.start_s + (sentence.delay.delay_s or before_s or 0)
        return excerpt(played, round(sentence.start_s * rate), size), excerpt(heard, round(heard_s * rate), size)

    scores = np.array(score_each(map(signals, sentences), rate, context.scorer)[0], float)
    return [scores[0], scores[1:].min(), np.nan if before_s is None or after_s is None else 1000 * (after_s - before_s)]


_VALUES = {
    "adapting_mos": "a score is missing",
    "recovering_mos": "a score is missing",
    "delay_rise_ms": "a CSS did not come through",
}


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    calls, found = calls_for(Purpose.MEASUREMENT, recordings), Findings()
    if not calls:
        return []
    means = np.mean([_read(made, context, found) for made in calls], axis=0)
    for (name, reason), mean in zip(_VALUES.items(), means, strict=True):
        found.add(name, None if np.isnan(mean) else mean, reason)
    report_trim(recordings, calls[0].call.clock_ppm, found)
    return [found.result(REFERENCE, check_rig(calls, context.tolerance_ms, found))]


BUFFER_ADJUSTMENT = Procedure(
    measure,
    evaluate,
    (RECEIVING,),
    frozenset(_VALUES),
    guarded_values=HEARS_SPEECH,
)
