"""Quality at the digital interfaces, in single talk and in double talk (P.1100 8.2.3 and 8.2.4)."""

import numpy as np

from ...analysis.response import aligned, delay_of
from ...analysis.separation import speech_component
from ...analysis.signal import FloatArray, resample_steeply
from ..bench import FULL_RATE, SENDING, Bench, Point, Recording
from ..directions import RECEIVE, SEND
from ..procedure import SHORTENED, Context, Procedure, Recordings, Setup, Table, lacking
from ..results import Findings
from ..terminal.calls import NOT_HEARD, START_S, Caller, from_call, of_calls, samples
from .listening import PAIR_S, pair_count, pair_scores
from .noisy_scores import NoiseCost

_POINTS = SENDING | {Point.DI_S1, Point.DI_S2, Point.DI_S2_ADD}
_SEPARATION_RATE = 8000


class Parameters(Table):
    double_talk: bool = False


async def measure(bench: Bench, setup: Setup) -> Recordings:
    caller, count = await Caller.on(bench, setup), 2 * pair_count(setup)
    caller.caveats += [SHORTENED] * setup.is_shortened
    spoken = caller.sentences(SEND, 0, count)
    length_s, start_s = len(spoken) / FULL_RATE, START_S
    stored = await caller.call("store", {Point.DEVICE_IN: [(START_S, spoken)]}, [Point.DI_S2], {"length_s": length_s})
    signals = {Point.DEVICE_IN: [(0.0, spoken[:0])]}
    if setup.read(Parameters).double_talk:
        training = caller.single_talk(RECEIVE)
        start_s += START_S + len(training) / FULL_RATE
        # One pair on, P.501's talkers meet as the clause asks: two women, two men, and two mixed.
        signals[Point.DI_R1] = [(START_S, training), (start_s, caller.sentences(RECEIVE, 2, count))]
    signals[Point.DI_S2_ADD] = [(start_s, from_call(stored, Point.DI_S2, START_S, length_s))]
    kept = [Point.DI_S1, Point.DI_S2, Point.NETWORK_OUT]
    await caller.call("feed", signals, kept, {"start_s": start_s})
    return caller.recordings


def _component(*signals: FloatArray) -> FloatArray:
    narrow = (resample_steeply(signal, FULL_RATE, _SEPARATION_RATE) for signal in signals)
    return resample_steeply(speech_component(*narrow), _SEPARATION_RATE, FULL_RATE)


def _cost_of_the_room(speech: FloatArray, microphone: FloatArray, context: Context) -> NoiseCost:
    """The microphone stays open while the stored speech is added, so the room is in the signal a second time."""
    rate = context.codec.sample_rate
    clean, noise = (resample_steeply(signal[: samples(PAIR_S)], FULL_RATE, rate) for signal in (speech, microphone))
    return NoiseCost.of(clean, clean + noise, noise, noise, rate, context.scorer)


@of_calls("store", "feed")
def evaluate(found: Findings, context: Context, stored: Recording, made: Recording) -> None:
    start_s, length_s = made.call.marks["start_s"], stored.call.marks["length_s"]
    speech, echo = (from_call(made, point, start_s, length_s) for point in (Point.DI_S2_ADD, Point.DI_S2))
    # Noise that is stored and fed back would score well against itself.
    is_stored = delay_of(stored.audio[Point.DEVICE_IN], stored.audio[Point.DI_S2], FULL_RATE) is not None
    is_double_talk = context.read(Parameters).double_talk
    # In double talk, the room's noise goes with the echo that is taken out.
    cost = _cost_of_the_room(speech, echo, context) if is_stored and not is_double_talk else NoiseCost()
    means: list[float] = []
    for name, point in (("mos", Point.NETWORK_OUT), ("s1_mos", Point.DI_S1)):
        sent = aligned(speech, made.audio[point][samples(start_s) :], FULL_RATE) if is_stored else None
        if sent is None:
            found.add(name, None, NOT_HEARD if is_stored else "the speech did not reach DI-S2")
            continue
        if is_double_talk:
            sent = _component(speech, echo, sent)
        pairs = zip(*(np.reshape(signal, (-1, samples(PAIR_S))) for signal in (speech, sent)), strict=True)
        scores, reason = pair_scores(pairs, context)
        means += [] if reason else [float(np.mean(np.array(scores, float)))]
        cost.add_score(found, name, None if reason else means[-1], reason)
    found.add("s1_over_poi", means[1] - means[0] if len(means) == 2 else None, "it needs both scores")


DIGITAL_QUALITY = Procedure(
    measure,
    evaluate,
    (_POINTS,),
    frozenset({"mos", "s1_mos", "s1_over_poi"}),
    parameters=Parameters,
    why_unfit=lambda bench, given: (
        lacking(bench.points, frozenset({Point.DI_R1})) if Parameters(**given).double_talk else None
    ),
    sequences=("single-talk",),
)
