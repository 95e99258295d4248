"""Receiving loudness rating in background noise, which a second call takes out again (TS 26.132 8.2.2.3)."""

import numpy as np
from scipy import fft

from ...analysis import idle_noise
from ...analysis.delay import peak_offset
from ...analysis.signal import FloatArray, apply_gains, excerpt
from ...profiles.profile import REFERENCE
from ..bench import FULL_RATE, RECEIVING, Bench, Point, Recording
from ..directions import RECEIVE
from ..ear import ear_correction
from ..procedure import Context, Procedure, Recordings, Setup
from ..results import Findings, Result
from . import sensitivity
from .ambient import Noise, noise_around
from .calls import Caller, samples
from .loudspeakers import finished_in_noise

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
    noise = noise_around(caller, setup.read(Parameters).noise, samples(_SPEECH_S + 1) + len(speech))
    ears = [Point.DEVICE_OUT, *sensitivity.ears_besides(bench)]
    for name, downlink in (("speech", [*conditioning, (_SPEECH_S, speech)]), ("noise", [(0.0, speech[:0])])):
        await caller.call(name, {Point.NETWORK_IN: downlink, **noise}, ears, marks, tail_s=0)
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


def _add_rating(found: Findings, context: Context, speech: Recording, noise: Recording) -> None:
    heard, parameters = speech.audio[Point.DEVICE_OUT], context.read(Parameters)
    ears = [ear for ear in (Point.DEVICE_OUT, Point.SECOND_EAR) if ear in speech.audio]
    rest, *second = (speech.audio[ear] - _in_step(noise.audio[ear], speech.audio[ear]) for ear in ears)
    correction = ear_correction(parameters.correction, context.interface, found)
    # A-weighted: a room's rumble is not taken out, and counts for as little in the rating.
    noise_db, left_db, speech_db = (
        idle_noise(part, FULL_RATE, correction=correction).level_dbov
        for part in (heard[_NOISE_ONLY], rest[_NOISE_ONLY], rest[samples(_SPEECH_S) :])
    )
    found.add("noise_cancelled_db", noise_db - left_db)
    if speech_db - left_db < _LEAST_SPEECH_OVER_REST_DB:
        return found.add(
            parameters.rating_name, None, "the speech is not 15 dB above what the subtraction leaves of the noise"
        )
    sensitivity.Sensitivity(speech, parameters, context.interface, found, rest, *second).add_to(found)


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    if "noise" not in recordings or "speech" not in recordings:
        return []
    found, calls = Findings(), [recordings["speech"], recordings["noise"]]
    _add_rating(found, context, *calls)
    return [finished_in_noise(found, calls, recordings, context, REFERENCE)]


LOUDNESS_IN_NOISE = Procedure(
    measure,
    evaluate,
    (RECEIVING | {Point.AMBIENT},),
    frozenset({"rlr_db", "second_rlr_db"}),
    parameters=Parameters,
    sequences=("single-talk", "female-short", "male-short"),
    noises=lambda parameters: [parameters.noise.name],
    gives=Parameters.gives,
)
