"""Delay from one terminal's input to the other's output (TS 103 189 6.1.2.1.2.3 and 6.1.2.1.2.7)."""

import numpy as np

from ...analysis.css import SHORT_BURST_S, SHORT_PERIOD_S, short_burst
from ...analysis.delay import WINDOW_S, find_delay
from ...analysis.signal import FloatArray, resample
from .. import stimuli
from ..bench import FULL_RATE, RECEIVING, SENDING, Bench, Interface, Recording
from ..directions import DIRECTIONS, Direction, Way
from ..equipment import equipment_delay_s, report_equipment
from ..procedure import SHORTENED, Context, Procedure, Recordings, Setup, Table, needs_direction
from ..results import Findings, Plot, Result
from ..terminal.calls import BURST_OVER_MEAN_DB, START_S, Caller, finished

_RATE, _GROUP_S, _DISTINCT_BURSTS = 8000, 3 * SHORT_PERIOD_S + SHORT_BURST_S + 1.2, 8


class Parameters(Table):
    direction: Way = "receive"
    over_time: bool = False


def _search_s(made: Recording) -> tuple[float, float]:
    least_s = made.call.profile.compensation_ms / 1000
    return least_s, least_s + stimuli.LONGEST_DEVICE_DELAY_S


def _less_equipment_ms(
    found: Findings, delays_s: list[float | None], interface: Interface, direction: Direction
) -> FloatArray:
    """The network's delay belongs to the connection, and the test equipment's does not. NaN stands for None."""
    report_equipment(found, interface, direction.name)
    return 1000 * (np.array(delays_s, float) - equipment_delay_s(interface, direction.name))


def _add_delays(found: Findings, delays_ms: FloatArray, x_title: str, places: FloatArray) -> None:
    reason = "the test signal did not come through"
    is_known = 2 * np.isnan(delays_ms).sum() < len(delays_ms)
    found.add("end_to_end_delay_ms", float(np.nanmean(delays_ms)) if is_known else None, reason)
    found.add("delay_range_ms", float(np.nanmax(delays_ms) - np.nanmin(delays_ms)) if is_known else None, reason)
    if is_known and np.isnan(delays_ms).any():
        doubt = f"{np.isnan(delays_ms).sum()} of {len(delays_ms)} delays could not be measured"
        found.doubts |= dict.fromkeys(("end_to_end_delay_ms", "delay_range_ms"), doubt)
    found.add_array("end_to_end_delays_ms", delays_ms, reason)
    found.plots.append(Plot("", x_title, "End-to-end delay, ms", places, delays_ms))


def add_delays_over_time(
    found: Findings, made: Recording, interface: Interface, direction: Direction, starts_s: FloatArray, length_s: float
) -> None:
    played, heard = (resample(made.audio[point], FULL_RATE, _RATE) for point in (direction.played, direction.recorded))
    delays_s = [find_delay(played, heard, _RATE, start_s, length_s, _search_s(made)).delay_s for start_s in starts_s]
    delays_ms = _less_equipment_ms(found, delays_s, interface, direction)
    _add_delays(found, delays_ms, "Time, s", starts_s - START_S + length_s / 2)


def _burst_starts_s(groups: float) -> FloatArray:
    return (START_S + _GROUP_S * np.arange(groups)[:, None] + SHORT_PERIOD_S * np.arange(4)).ravel()


async def measure(bench: Bench, setup: Setup) -> Recordings:
    parameters, caller = setup.read(Parameters), await Caller.on(bench, setup)
    direction = DIRECTIONS[parameters.direction]
    if not parameters.over_time:
        css = caller.css() * 10 ** (caller.gain_db(direction) / 20)
        for number in range(1, setup.calls + 1):
            await caller.call(f"css-{number}", {direction.played: [(0.0, css)]}, [direction.recorded])
        return caller.recordings
    caller.caveats += [SHORTENED] * setup.is_shortened
    # They differ, so that a delay of more than their period is not taken for a short one.
    bursts = [caller.shaped(short_burst(FULL_RATE, n), direction, BURST_OVER_MEAN_DB) for n in range(_DISTINCT_BURSTS)]
    groups = round(setup.sentence_count * WINDOW_S / _GROUP_S)
    parts = [(start_s, bursts[index % len(bursts)]) for index, start_s in enumerate(_burst_starts_s(groups))]
    await caller.call("bursts", {direction.played: parts}, [direction.recorded], {"groups": groups})
    return caller.recordings


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    parameters, calls, found = context.read(Parameters), list(recordings.values()), Findings()
    direction = DIRECTIONS[parameters.direction]
    if not calls:
        return []
    if parameters.over_time:
        starts_s = _burst_starts_s(calls[0].call.marks["groups"])
        add_delays_over_time(found, calls[0], context.interface, direction, starts_s, SHORT_BURST_S)
    else:
        delays_s = [
            stimuli.third_css_delay(
                made.audio[direction.played],
                made.audio[direction.recorded],
                FULL_RATE,
                stimuli.CSS_LEAD_S,
                _search_s(made)[0],
            ).delay_s
            for made in calls
        ]
        delays_ms = _less_equipment_ms(found, delays_s, context.interface, direction)
        _add_delays(found, delays_ms, "Call", 1.0 + np.arange(len(calls)))
    return [finished(found, calls, recordings, context)]


PATH_DELAY = Procedure(
    measure,
    evaluate,
    (RECEIVING, SENDING),
    frozenset({"end_to_end_delay_ms", "delay_range_ms"}),
    parameters=Parameters,
    needs_pair=True,
    why_unfit=needs_direction(Parameters),
)
