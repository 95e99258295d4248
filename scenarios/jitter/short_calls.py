"""Send or receive delay with no impairment, as the greatest of several calls (TS 26.132 8.10.1 and 8.10.2)."""

from dataclasses import replace
from typing import Literal

import numpy as np

from ...analysis.signal import FloatArray
from ...profiles.profile import REFERENCE
from .. import conditioning, stimuli
from ..bench import RECEIVING, SENDING, Bench, Call, Point, Purpose
from ..directions import DIRECTIONS, Way
from ..equipment import calls_at_the_device, report_equipment, tail_s
from ..procedure import SHORTENED, STANDARD_CALLS, Context, Procedure, Recordings, Setup, Table, lacking
from ..results import Findings, Result
from ..rig import check_rig
from ..sending_delay import add_with_sending
from ..skew import check_trim, clock_trim_ppm, report_trim
from . import delays


class Parameters(Table):
    direction: Way | Literal["both"] = "receive"
    conditioning: bool = False
    """Whether each call begins with 35 s of speech in receiving, in which the jitter buffer can settle."""

    @property
    def ways(self) -> tuple[Way, ...]:
        return ("send", "receive") if self.direction == "both" else (self.direction,)

    def gives(self) -> set[str]:
        names = {f"{way}_delay_ms" for way in self.ways}
        return names | {"total_delay_ms", "implementation_delay_ms"} if self.direction == "both" else names


def short_calls(
    bench: Bench, setup: Setup, trim_ppm: float, is_conditioned: bool = False
) -> list[tuple[Call, dict[Point, FloatArray]]]:
    """Each has any conditioning, then three CSS in receiving, and three in sending. DTX is off (6.2)."""
    rate, lead_s = bench.codec.sample_rate, stimuli.CSS_LEAD_S
    speech, caveats = conditioning.conditioning(setup, rate) if is_conditioned else (np.zeros(0, np.float32), ())
    speech_s = len(speech) / rate
    end_s = speech_s + lead_s
    received = np.concatenate([speech, stimuli.css_lead(rate)])
    signals = {Point.NETWORK_IN: received * 10 ** (setup.signals.receive_db / 20)}
    marks = {"css_end_s": end_s} | ({conditioning.MARK: speech_s} if speech_s else {})
    if bench.points >= SENDING:
        # After the receiving part, so that the device's echo control sees no double talk.
        sent = stimuli.after_silence(stimuli.css_lead(rate, first_repeat=3), end_s, rate)
        signals[Point.DEVICE_IN] = sent * 10 ** ((setup.signals.send_db + bench.interface.mouth_gain_db) / 20)
        marks["send_css_end_s"] = end_s + lead_s
    duration_s = max(marks.values()) + tail_s(bench.interface, "send", "receive")
    first = Call(
        "css-1", duration_s, clock_ppm=trim_ppm, marks=marks, dtx=False, caveats=caveats, purpose=Purpose.SHORT_DELAY
    )
    return [(replace(first, name=f"css-{number}"), signals) for number in range(1, setup.calls + 1)]


async def measure(bench: Bench, setup: Setup) -> Recordings:
    planned = short_calls(bench, setup, await clock_trim_ppm(bench, setup), setup.read(Parameters).conditioning)
    return {made.call.name: made for made in await bench.calls(planned)}


def _add_delays(found: Findings, calls: delays.CallDelays, ways: tuple[Way, ...], context: Context) -> None:
    reason = "the CSS did not come through in every call"
    worst_ms = []
    for way in ways:
        each_ms = calls.send_ms if way == "send" else calls.receive_ms
        known_ms = [delay_ms for delay_ms in each_ms if delay_ms is not None]
        greatest_ms = max(known_ms) if len(known_ms) == len(calls.receive_ms) else None
        worst_ms += [] if greatest_ms is None else [greatest_ms]
        add_with_sending(found, f"{way}_delay_ms", greatest_ms, reason, calls.send_lateness_ms if way == "send" else 0)
        found.add("send_delays_ms" if way == "send" else "call_delays_ms", each_ms, reason)
    if len(ways) == 1:
        return
    total_ms = sum(worst_ms) if len(worst_ms) == 2 else None
    add_with_sending(found, "total_delay_ms", total_ms, reason, calls.send_lateness_ms)
    if isinstance(link_ms := context.bench_setup.get("wireless_delay_ms"), int | float):
        own_ms = None if total_ms is None else total_ms - link_ms
        add_with_sending(found, "implementation_delay_ms", own_ms, reason, calls.send_lateness_ms)
    else:
        found.doubts["implementation_delay_ms"] = "give wireless_delay_ms under [setup] in the bench file"


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    made = calls_at_the_device(Purpose.SHORT_DELAY, recordings, context)
    if not made:
        return []
    found = Findings()
    parameters = context.read(Parameters)
    _add_delays(found, delays.call_delays(made, context.codec), parameters.ways, context)
    if len(made) < STANDARD_CALLS:
        found.caveats.append(SHORTENED)
    report_equipment(found, context.interface, *parameters.ways)
    report_trim(recordings, made[0].call.clock_ppm, found)
    if parameters.conditioning:
        check_trim(recordings, made[0].call.clock_ppm, found)
        if not conditioning.is_conditioned(made[0].call):
            found.caveats.append(SHORTENED)
            found.notes.append(conditioning.NOT_CONDITIONED)
    return [found.result(REFERENCE, check_rig(made, context.tolerance_ms, found))]


CALL_DELAY = Procedure(
    measure,
    evaluate,
    (RECEIVING,),
    frozenset({"send_delay_ms", "receive_delay_ms", "total_delay_ms", "implementation_delay_ms"}),
    parameters=Parameters,
    sequences=(conditioning.SEQUENCE,),
    repeated_calls=frozenset({Purpose.SHORT_DELAY}),
    gives=Parameters.gives,
    why_unfit=lambda bench, given: lacking(
        bench.points, frozenset().union(*(DIRECTIONS[way].points for way in Parameters(**given).ways))
    ),
)
