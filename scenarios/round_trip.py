"""Send plus receive delay by the echo method (TS 26.132 8.10.3), and the round trip through a peer that echoes RTP."""

from dataclasses import replace

import numpy as np
from pydantic import Field

from ..analysis.delay import WINDOW_S
from ..analysis.intervals import half_width
from ..profiles.profile import REFERENCE
from . import stimuli
from .bench import NETWORK, RECEIVING, SENDING, Bench, Call, Point, Purpose, Recording
from .procedure import STANDARD_CALLS, Context, Procedure, Recordings, Setup, Table, calls_for
from .results import Findings, Result
from .rig import check_rig
from .skew import clock_trim_ppm, report_trim

_LONGEST_LOOPBACK_S = 0.016
_SIDETONE_WITHIN_S = 0.05
_CONDITIONING_SENTENCES = 2


class Parameters(Table):
    loopback_steps: int | None = Field(default=None, ge=1)
    """How many different loopback delays to go through. By default, one for each call."""


async def measure(bench: Bench, setup: Setup) -> Recordings:
    if not bench.points >= RECEIVING | SENDING:
        return await _measure_peer(bench, setup)
    trim_ppm = await clock_trim_ppm(bench, setup)
    count = min(_CONDITIONING_SENTENCES, setup.sentence_count)
    signal = np.concatenate([stimuli.speech(setup.sentences, count), stimuli.css_lead(bench.codec.sample_rate)])
    end_s = count * WINDOW_S + stimuli.CSS_LEAD_S
    recordings = {}
    steps_s = np.linspace(
        0, _LONGEST_LOOPBACK_S, min(setup.read(Parameters).loopback_steps or setup.calls, setup.calls)
    )
    for index, loopback_s in enumerate(np.resize(steps_s, setup.calls).tolist(), 1):
        marks = {"css_end_s": end_s}
        call = Call(
            f"echo-{index}",
            end_s + stimuli.TAIL_S,
            loopback_s=loopback_s,
            clock_ppm=trim_ppm,
            marks=marks,
            purpose=Purpose.ROUND_TRIP,
        )
        recordings[call.name] = await bench.call(call, {Point.DEVICE_IN: signal})
    return recordings


async def _measure_peer(bench: Bench, setup: Setup) -> Recordings:
    signals, marks = {Point.NETWORK_IN: stimuli.css_lead(bench.codec.sample_rate)}, {"css_end_s": stimuli.CSS_LEAD_S}
    duration_s = stimuli.CSS_LEAD_S + stimuli.LONGEST_DEVICE_DELAY_S + 0.2
    calls = [
        Call(f"peer-{index}", duration_s, marks=marks, purpose=Purpose.ROUND_TRIP)
        for index in range(1, setup.calls + 1)
    ]
    return {call.name: await bench.call(call, signals) for call in calls}


def _peer_trip_ms(recording: Recording, sample_rate: int) -> float | None:
    """From a frame's leaving us to its coming back. The coded signal has the codec's lag in it, as the echo has."""
    rig, coded, echo = recording.rig, recording.audio[Point.CODED], recording.audio[Point.NETWORK_OUT]
    delay_s = stimuli.third_css_delay(coded, echo, sample_rate, recording.call.marks["css_end_s"], 0).delay_s
    if delay_s is None or rig.buffer_delay_s is None or rig.buffer_underruns or rig.buffer_overruns:
        return None
    return 1000 * (delay_s - rig.buffer_delay_s)


def _round_trip_ms(recording: Recording, sample_rate: int) -> float | None:
    played, recorded = recording.audio[Point.DEVICE_IN], recording.audio[Point.DEVICE_OUT]
    end_s = recording.call.marks["css_end_s"]
    delay_s = stimuli.third_css_delay(played, recorded, sample_rate, end_s, _SIDETONE_WITHIN_S).delay_s
    return None if delay_s is None else 1000 * (delay_s - (recording.call.loopback_s or 0.0))


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    is_peer = not context.points >= RECEIVING | SENDING
    echoes = calls_for(Purpose.ROUND_TRIP, recordings)
    if not echoes:
        return []
    found, reason = Findings(), "the test signal did not come back between 50 ms and 2 s in every call"
    if is_peer:
        reason = "the test signal did not come back within 2 s, and with under 60 ms of jitter, in every call"
    trips_ms = [(_peer_trip_ms if is_peer else _round_trip_ms)(echo, context.codec.sample_rate) for echo in echoes]
    measured_ms = [trip_ms for trip_ms in trips_ms if trip_ms is not None]
    measured_ms = measured_ms if len(measured_ms) == len(trips_ms) else []
    found.add("round_trip_ms", max(measured_ms, default=None), reason)
    found.add("mean_round_trip_ms", float(np.mean(measured_ms)) if measured_ms else None, reason)
    if len(trips_ms) > 1:
        found.add("mean_round_trip_interval_ms", half_width(measured_ms), reason)
    found.add("round_trips_ms", trips_ms, reason)
    if is_peer:
        found.notes.append("The peer echoes RTP: this is the time from a frame's leaving us to its coming back.")
    else:
        found.add("loopback_delays_ms", [1000 * (recording.call.loopback_s or 0.0) for recording in echoes])
        report_trim(recordings, echoes[0].call.clock_ppm, found)
    if len(echoes) < STANDARD_CALLS:
        found.notes.append(f"Fewer calls than the standard's {STANDARD_CALLS}: {len(echoes)}.")
    invalid = check_rig(echoes, context.tolerance_ms, found)
    if is_peer and found.values["round_trip_ms"] is None:  # no limit is there to say so
        invalid = invalid or reason
    return [replace(found.result(REFERENCE, invalid), is_standard_subject=not is_peer)]


ROUND_TRIP = Procedure(
    measure,
    evaluate,
    (RECEIVING | SENDING, NETWORK),
    frozenset({"round_trip_ms", "mean_round_trip_ms"}),
    parameters=Parameters,
    repeated_calls=frozenset({Purpose.ROUND_TRIP}),
)
