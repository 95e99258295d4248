"""Send plus receive delay by the echo method (TS 26.132 8.10.3)."""

import numpy as np

from ..analysis.delay import WINDOW_S
from ..profiles.profile import REFERENCE
from . import stimuli
from .bench import RECEIVING, SENDING, Bench, Call, Point, Recording
from .procedure import STANDARD_CALLS, Context, Procedure, Recordings, Setup
from .results import Findings, Result
from .rig import check_rig
from .skew import clock_trim_ppm, report_trim

_LONGEST_LOOPBACK_S = 0.016
_SIDETONE_WITHIN_S = 0.05
_CONDITIONING_SENTENCES = 2


async def measure(bench: Bench, setup: Setup) -> Recordings:
    trim_ppm = await clock_trim_ppm(bench, setup)
    count = min(_CONDITIONING_SENTENCES, setup.sentence_count)
    signal = np.concatenate([stimuli.speech(setup.sentences, count), stimuli.css_lead(bench.codec.sample_rate)])
    end_s = count * WINDOW_S + stimuli.CSS_LEAD_S
    recordings = {}
    for index, loopback_s in enumerate(np.linspace(0, _LONGEST_LOOPBACK_S, setup.calls).tolist(), 1):
        marks = {"css_end_s": end_s}
        call = Call(f"echo-{index}", end_s + stimuli.TAIL_S, loopback_s=loopback_s, clock_ppm=trim_ppm, marks=marks)
        recordings[call.name] = await bench.call(call, {Point.DEVICE_IN: signal})
    return recordings


def _round_trip_ms(recording: Recording, sample_rate: int) -> float | None:
    played, recorded = recording.audio[Point.DEVICE_IN], recording.audio[Point.DEVICE_OUT]
    end_s = recording.call.marks["css_end_s"]
    delay_s = stimuli.third_css_delay(played, recorded, sample_rate, end_s, _SIDETONE_WITHIN_S).delay_s
    return None if delay_s is None else 1000 * (delay_s - (recording.call.loopback_s or 0.0))


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    echoes = [recording for recording in recordings.values() if recording.call.loopback_s is not None]
    if not echoes:
        return []
    trips_ms = [_round_trip_ms(recording, context.codec.sample_rate) for recording in echoes]
    measured_ms = [trip_ms for trip_ms in trips_ms if trip_ms is not None]
    found, reason = Findings(), "the test signal did not come back between 50 ms and 2 s in every call"
    found.add("round_trip_ms", max(measured_ms) if len(measured_ms) == len(trips_ms) else None, reason)
    found.add("round_trips_ms", trips_ms, reason)
    found.add("loopback_delays_ms", [1000 * (recording.call.loopback_s or 0.0) for recording in echoes])
    report_trim(recordings, echoes[0].call.clock_ppm, found)
    if len(echoes) < STANDARD_CALLS:
        found.notes.append(f"Fewer calls than the standard's {STANDARD_CALLS}: {len(echoes)}.")
    return [found.result(REFERENCE, check_rig(echoes, context.tolerance_ms, found))]


ROUND_TRIP = Procedure(measure, evaluate, (RECEIVING | SENDING,), frozenset({"round_trip_ms"}))
