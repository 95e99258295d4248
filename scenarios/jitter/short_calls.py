"""Send or receive delay with no impairment, as the greatest of several calls (TS 26.132 8.10.1 and 8.10.2)."""

from typing import Literal

from ...analysis.signal import FloatArray
from ...profiles.profile import REFERENCE
from .. import stimuli
from ..bench import RECEIVING, SENDING, Bench, Call, Point, Purpose
from ..directions import DIRECTIONS, Way
from ..procedure import SHORTENED, STANDARD_CALLS, Context, Procedure, Recordings, Setup, Table, calls_for, lacking
from ..results import Findings, Result
from ..rig import check_rig
from ..skew import clock_trim_ppm, report_trim
from . import delays


class Parameters(Table):
    direction: Way | Literal["both"] = "receive"

    @property
    def ways(self) -> tuple[Way, ...]:
        return ("send", "receive") if self.direction == "both" else (self.direction,)

    def gives(self) -> set[str]:
        names = {f"{way}_delay_ms" for way in self.ways}
        return names | {"total_delay_ms", "implementation_delay_ms"} if self.direction == "both" else names


def short_calls(bench: Bench, count: int, trim_ppm: float) -> list[tuple[Call, dict[Point, FloatArray]]]:
    rate, lead_s = bench.codec.sample_rate, stimuli.CSS_LEAD_S
    signals, marks = {Point.NETWORK_IN: stimuli.css_lead(rate)}, {"css_end_s": lead_s}
    if bench.points >= SENDING:
        # After the receiving part, so that the device's echo control sees no double talk.
        signals[Point.DEVICE_IN] = stimuli.after_silence(stimuli.css_lead(rate, first_repeat=3), lead_s, rate)
        marks["send_css_end_s"] = 2 * lead_s
    duration_s = max(marks.values()) + stimuli.TAIL_S
    calls = [
        Call(f"css-{index}", duration_s, clock_ppm=trim_ppm, marks=marks, purpose=Purpose.SHORT_DELAY)
        for index in range(1, count + 1)
    ]
    return [(call, signals) for call in calls]


async def measure(bench: Bench, setup: Setup) -> Recordings:
    planned = short_calls(bench, setup.calls, await clock_trim_ppm(bench, setup))
    return {made.call.name: made for made in await bench.calls(planned)}


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    made = calls_for(Purpose.SHORT_DELAY, recordings)
    if not made:
        return []
    calls, found, worst_ms = delays.call_delays(made, context.codec), Findings(), []
    reason = "the CSS did not come through in every call"
    for way in context.read(Parameters).ways:
        each_ms = calls.send_ms if way == "send" else calls.receive_ms
        known_ms = [delay_ms for delay_ms in each_ms if delay_ms is not None]
        worst_ms += [max(known_ms)] if len(known_ms) == len(made) else []
        found.add(f"{way}_delay_ms", max(known_ms) if len(known_ms) == len(made) else None, reason)
        found.add("send_delays_ms" if way == "send" else "call_delays_ms", each_ms, reason)
    if context.read(Parameters).direction == "both":
        found.add("total_delay_ms", sum(worst_ms) if len(worst_ms) == 2 else None, reason)
        if isinstance(link_ms := context.bench_setup.get("wireless_delay_ms"), int | float):
            found.add("implementation_delay_ms", sum(worst_ms) - link_ms if len(worst_ms) == 2 else None, reason)
        else:
            found.doubts["implementation_delay_ms"] = "give wireless_delay_ms under [setup] in the bench file"
    if len(made) < STANDARD_CALLS:
        found.caveats.append(SHORTENED)
    report_trim(recordings, made[0].call.clock_ppm, found)
    return [found.result(REFERENCE, check_rig(made, context.tolerance_ms, found))]


CALL_DELAY = Procedure(
    measure,
    evaluate,
    (RECEIVING,),
    frozenset({"send_delay_ms", "receive_delay_ms", "total_delay_ms", "implementation_delay_ms"}),
    parameters=Parameters,
    repeated_calls=frozenset({Purpose.SHORT_DELAY}),
    gives=Parameters.gives,
    why_unfit=lambda bench, given: lacking(
        bench.points, frozenset().union(*(DIRECTIONS[way].points for way in Parameters(**given).ways))
    ),
)
