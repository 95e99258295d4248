"""Receiving loudness rating in background noise, which a second call takes out again (TS 26.132 8.2.2.3)."""

import numpy as np
from scipy import fft

from ...analysis.curves import to_db
from ...analysis.delay import peak_offset
from ...analysis.signal import FloatArray, apply_gains, excerpt
from ..bench import FULL_RATE, RECEIVING, Bench, Point, Recording
from ..directions import RECEIVE
from ..procedure import Context, Procedure, Recordings, Setup
from ..results import Findings
from . import sensitivity
from .ambient import Noise, looped_noise
from .calls import Caller, of_calls, samples

_SPEECH_S = 16.0
_NOISE_ONLY = slice(samples(1.0), samples(4.5))
_LEAST_SPEECH_OVER_REST_DB = 15.0


class Parameters(sensitivity.Parameters):
    noise: Noise


async def measure(bench: Bench, setup: Setup) -> Recordings:
    caller = await Caller.on(bench, setup)
    speech = caller.single_talk(RECEIVE)
    conditioning = [
        (0.0, caller.speech("female-short", RECEIVE)),
        (11.0, caller.speech("male-short", RECEIVE, length_s=5)),
    ]
    marks = {"start_s": _SPEECH_S, "length_s": len(speech) / FULL_RATE}
    noise = [(0.0, looped_noise(caller, setup.read(Parameters).noise, samples(_SPEECH_S + 1) + len(speech)))]
    for name, downlink in (("speech", [*conditioning, (_SPEECH_S, speech)]), ("noise", [(0.0, speech[:0])])):
        await caller.call(name, {Point.NETWORK_IN: downlink, Point.AMBIENT: noise}, [Point.DEVICE_OUT], marks, tail_s=0)
    return caller.recordings


def _in_step(noise: FloatArray, with_speech: FloatArray) -> FloatArray:
    """Two calls' time bases differ by some samples. The noise before the speech shows by how many."""
    first, second = (np.diff(signal[_NOISE_ONLY]) for signal in (with_speech, noise))
    size, finer = fft.next_fast_len(2 * len(first)), 8
    reach = finer * samples(0.02)
    correlation = np.roll(fft.irfft(fft.rfft(first, size) * fft.rfft(second, size).conj(), finer * size), reach)
    peak = 1 + int(np.argmax(correlation[1 : 2 * reach]))
    shift_s = (peak + peak_offset(*correlation[peak - 1 : peak + 2]) - reach) / finer / FULL_RATE
    return apply_gains(excerpt(noise, 0, len(with_speech)), FULL_RATE, lambda hz: np.exp(-2j * np.pi * hz * shift_s))


@of_calls("speech", "noise")
def evaluate(found: Findings, context: Context, speech: Recording, noise: Recording) -> None:
    heard, parameters = speech.audio[Point.DEVICE_OUT], context.read(Parameters)
    rest = heard - _in_step(noise.audio[Point.DEVICE_OUT], heard)
    left_db = float(to_db(np.var(rest[_NOISE_ONLY])))
    found.add("noise_cancelled_db", float(to_db(np.var(heard[_NOISE_ONLY]))) - left_db)
    if to_db(np.var(rest[samples(_SPEECH_S) :])) - left_db < _LEAST_SPEECH_OVER_REST_DB:
        return found.add(
            parameters.rating_name, None, "the speech is not 15 dB above what the subtraction leaves of the noise"
        )
    sensitivity.Sensitivity(speech, parameters, context.interface, found, rest).add_to(found)


LOUDNESS_IN_NOISE = Procedure(
    measure,
    evaluate,
    (RECEIVING | {Point.AMBIENT},),
    frozenset({"rlr_db"}),
    parameters=Parameters,
    sequences=("single-talk", "female-short", "male-short"),
    noises=lambda parameters: [parameters.noise.name],
    gives=Parameters.gives,
)
