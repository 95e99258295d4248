"""Send plus receive delay by the echo method (TS 26.132 8.10.3), and the round trip through a peer that echoes RTP."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pydantic import Field

from ..analysis.intervals import half_width
from ..profiles.profile import NO_IMPAIRMENT, REFERENCE
from ..rtp.codecs import FRAME_S
from . import conditioning, stimuli
from .bench import NETWORK, RECEIVING, SENDING, Bench, Call, Interface, Point, Purpose, Recording
from .equipment import Leg, equipment_delay_s, report_equipment
from .procedure import STANDARD_CALLS, Context, Procedure, Recordings, Setup, Table, calls_for
from .results import Findings, Result, profile_note
from .returned import Returns, add_returns, early_by_s, returns_in_css
from .rig import check_rig
from .skew import check_trim, clock_trim_ppm, report_trim

_LONGEST_LOOPBACK_S = 0.016
_SIDETONE_WITHIN_S = 0.05
_CONDITIONING_SENTENCES = 2
_EARLIEST_S = -0.1
_DELAYS = ("round_trip_ms", "mean_round_trip_ms")


class Parameters(Table):
    loopback_steps: int | None = Field(default=None, ge=1)
    """How many different loopback delays to go through. By default, one for each call."""


async def measure(bench: Bench, setup: Setup) -> Recordings:
    """The calls with no impairment, and then as many for each profile."""
    is_peer = not bench.points >= RECEIVING | SENDING
    trim_ppm = 0.0 if is_peer else await clock_trim_ppm(bench, setup)
    steps = min(setup.read(Parameters).loopback_steps or setup.calls, setup.calls)
    loopbacks_s = np.resize(np.linspace(0, _LONGEST_LOOPBACK_S, steps), setup.calls).tolist()
    rate = bench.codec.sample_rate
    sequence, caveats = (np.zeros(0), ()) if is_peer else conditioning.conditioning(setup, rate)
    sentences = stimuli.speech(setup.sentences, min(_CONDITIONING_SENTENCES, setup.sentence_count))
    recordings = {}
    for profile in (NO_IMPAIRMENT, *setup.profiles):
        is_impaired = profile is not NO_IMPAIRMENT
        # The speech lets a buffer settle. A peer on a clean network has no need of it.
        speech = [sequence if sequence.size else sentences] if is_impaired or not is_peer else []
        signal = np.concatenate([*speech, stimuli.css_lead(rate)])
        end_s = len(signal) / rate
        marks = {"css_end_s": end_s} | ({conditioning.MARK: len(sequence) / rate} if sequence.size else {})
        after_s = stimuli.LONGEST_DEVICE_DELAY_S + 0.2 if is_peer else stimuli.TAIL_S
        after_s += FRAME_S * math.ceil(
            (profile.compensation_ms / 1000 + _equipment_s(bench.interface, is_peer)) / FRAME_S
        )
        for index, loopback_s in enumerate(loopbacks_s):
            words = ["peer" if is_peer else "echo", *([profile.name] if is_impaired else []), str(index + 1)]
            call = Call(
                "-".join(words),
                end_s + after_s,
                profile,
                -index * end_s if is_impaired else 0.0,  # each call goes on in the profile where the last one left it
                None if is_peer else loopback_s,
                trim_ppm,
                marks,
                dtx=is_peer,
                caveats=caveats if setup.is_p501 else (),  # otherwise the limit says already that speech stood in
                purpose=Purpose.ROUND_TRIP,
            )
            recordings[call.name] = await bench.call(call, {Point.NETWORK_IN if is_peer else Point.DEVICE_IN: signal})
    return recordings


def _legs(is_peer: bool) -> tuple[Leg, ...]:
    """A peer's echo goes through the equipment to it and back. A terminal's is looped there."""
    return ("receive", "send") if is_peer else ("loop",)


def _equipment_s(interface: Interface, is_peer: bool) -> float:
    return sum(equipment_delay_s(interface, leg) for leg in _legs(is_peer))


def _css_delay_s(recording: Recording, points: tuple[Point, Point], sample_rate: int, least_s: float) -> float | None:
    """From the first point to the second, and from `least_s` above the profile's compensation value on."""
    call = recording.call
    played, recorded = (recording.audio[point] for point in points)
    from_s = least_s + call.profile.compensation_ms / 1000
    return stimuli.third_css_delay(played, recorded, sample_rate, call.marks["css_end_s"], from_s).delay_s


def _less_the_rig_ms(delay_s: float, call: Call) -> float:
    return 1000 * (delay_s - (call.loopback_s or 0.0)) - call.profile.compensation_ms


def _terminal_trip_ms(recording: Recording, sample_rate: int, equipment_s: float) -> float | None:
    least_s = max(_SIDETONE_WITHIN_S, equipment_s)
    delay_s = _css_delay_s(recording, (Point.DEVICE_IN, Point.DEVICE_OUT), sample_rate, least_s)
    return None if delay_s is None else _less_the_rig_ms(delay_s - equipment_s, recording.call)


def _returned_trip(recording: Recording, sample_rate: int, equipment_s: float) -> tuple[float | None, Returns]:
    """From a frame's arrival at the peer to its coming back. The coded signal has the codec's lag, as the echo has."""
    least_s = equipment_s + _EARLIEST_S - early_by_s(recording, recording.call.marks["css_end_s"])
    delay_s = _css_delay_s(recording, (Point.CODED, Point.DEVICE_OUT), sample_rate, least_s)
    returns, missing_s = returns_in_css(recording, delay_s)
    return None if delay_s is None else _less_the_rig_ms(delay_s + missing_s - equipment_s, recording.call), returns


def _buffered_trip_ms(recording: Recording, sample_rate: int, equipment_s: float) -> float | None:
    """Of an echo that went through the reference client's buffer: beside half a sound card, or in an older run."""
    rig = recording.rig
    if rig.buffer_delay_s is None or rig.buffer_underruns or rig.buffer_overruns:
        return None
    ours_s = rig.buffer_delay_s + equipment_s
    delay_s = _css_delay_s(recording, (Point.CODED, Point.NETWORK_OUT), sample_rate, ours_s + _EARLIEST_S)
    return None if delay_s is None else _less_the_rig_ms(delay_s - ours_s, recording.call)


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    by_condition: dict[str, list[Recording]] = {}
    for echo in calls_for(Purpose.ROUND_TRIP, recordings):
        by_condition.setdefault(echo.call.profile.name, []).append(echo)
    return [_result(echoes, recordings, context) for echoes in by_condition.values()]


def _result(echoes: Sequence[Recording], recordings: Recordings, context: Context) -> Result:
    is_peer = not context.points >= RECEIVING | SENDING
    profile = echoes[0].call.profile
    rate = context.codec.sample_rate
    equipment_s = _equipment_s(context.interface, is_peer)
    found = Findings()
    returned: list[tuple[Recording, Returns]] = []
    if not is_peer:
        trips_ms = [_terminal_trip_ms(echo, rate, equipment_s) for echo in echoes]
        when = "between 50 ms and 2 s"
    elif echoes[0].rig.returned_lateness is None:
        trips_ms = [_buffered_trip_ms(echo, rate, equipment_s) for echo in echoes]
        when = "within 2 s, and with under 60 ms of jitter,"
    else:
        trips = [_returned_trip(echo, rate, equipment_s) for echo in echoes]
        trips_ms = [trip_ms for trip_ms, _ in trips]
        returned = [(echo, returns) for echo, (_, returns) in zip(echoes, trips, strict=True)]
        when = "within 2 s"
    reason = f"the test signal did not come back {when} in every call"
    measured_ms = [trip_ms for trip_ms in trips_ms if trip_ms is not None]
    measured_ms = measured_ms if len(measured_ms) == len(trips_ms) else []
    found.add("round_trip_ms", max(measured_ms, default=None), reason)
    found.add("mean_round_trip_ms", float(np.mean(measured_ms)) if measured_ms else None, reason)
    if len(trips_ms) > 1:
        found.add("mean_round_trip_interval_ms", half_width(measured_ms), reason)
    found.add("round_trips_ms", trips_ms, reason)
    report_equipment(found, context.interface, *_legs(is_peer))
    if is_peer:
        found.notes.append("The peer echoes RTP: this is the time from a frame's arrival there to its coming back.")
        if returned:
            add_returns(found, returned, _DELAYS)
    else:
        found.add("loopback_delays_ms", [1000 * (recording.call.loopback_s or 0.0) for recording in echoes])
        report_trim(recordings, echoes[0].call.clock_ppm, found)
        check_trim(recordings, echoes[0].call.clock_ppm, found)
        if not conditioning.is_conditioned(echoes[0].call):
            found.notes.append(conditioning.NOT_CONDITIONED)
    if profile.name != REFERENCE:
        found.add("compensation_ms", profile.compensation_ms)
        found.notes += [profile_note(profile.description)] if profile.description else []
    if len(echoes) < STANDARD_CALLS:
        found.notes.append(f"Fewer calls than the standard's {STANDARD_CALLS}: {len(echoes)}.")
    invalid = check_rig(echoes, context.tolerance_ms, found)
    # The standard's limit is for a terminal with no impairment.
    is_standard = not is_peer and profile.name == REFERENCE
    if not is_standard and found.values["round_trip_ms"] is None:  # no limit is there to say so
        invalid = invalid or reason
    return replace(found.result(profile.name, invalid), is_standard_subject=is_standard)


ROUND_TRIP = Procedure(
    measure,
    evaluate,
    (RECEIVING | SENDING, NETWORK),
    frozenset({*_DELAYS, "jitter_passed_percent", "added_jitter_ms"}),
    takes_profiles=True,
    parameters=Parameters,
    sequences=(conditioning.SEQUENCE,),
    repeated_calls=frozenset({Purpose.ROUND_TRIP}),
)
