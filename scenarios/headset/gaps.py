"""Interruption time at a handover or a change of codec (TR 26.954 Annex A)."""

from dataclasses import replace

import numpy as np

from ...analysis import SignalError, interruption
from ...analysis.css import looped_css
from ...analysis.curves import to_db
from ...analysis.delay import find_delay
from ...analysis.gaps import interval_peaks, interval_samples
from ...analysis.signal import FloatArray
from ..bench import NOMINAL_DBOV, RECEIVING, SENDING, Bench, Call, Recording
from ..directions import DIRECTIONS, RECEIVE, SEND, Direction
from ..missing import add_to_missing
from ..procedure import HEARS_SPEECH, UNFINISHED, Context, Procedure, Recordings, Setup
from ..results import Findings, Plot, Result
from ..rig import check_rig
from ..skew import clock_trim_ppm, report_trim
from . import conditions
from .conditions import NO_CONDITION

_EVENT_S, _FROM_S, _AFTER_PAUSE_S, _EDGE_S, _SHOWN_S = 3.0, 2.0, 4.0, 0.3, 0.4
# Over an edge, noise matches the loop by about 0.1, and the loop through Opus at 6 kbit/s by 0.3.
_LEAST_MATCH = 0.17


async def measure(bench: Bench, setup: Setup) -> Recordings:
    trim_ppm, duration_s, recordings = await clock_trim_ppm(bench, setup), _EVENT_S + setup.pause_s + _AFTER_PAUSE_S, {}
    for condition in (NO_CONDITION, *setup.radio):
        signal = looped_css(conditions.sample_rate(bench, setup, condition), duration_s) * 10 ** (NOMINAL_DBOV / 20)
        for direction in (direction for direction in (RECEIVE, SEND) if direction.points <= bench.points):
            call = Call("", duration_s, profile_start_s=_EVENT_S, clock_ppm=trim_ppm, kept=(direction.recorded,))
            made = await conditions.call_under(bench, setup, condition, direction, call, {direction.played: signal})
            recordings[made.call.name] = made
    return recordings


def _holds_loop(heard: FloatArray, rate: int) -> bool:
    """The threshold follows the recording's own level, by which a dead device's noise has no gap either."""
    loop, starts_s = looped_css(rate, 2), np.arange(0, len(heard) / rate - _EDGE_S / 2, _EDGE_S)
    # The search spans one period of the loop.
    matches = (find_delay(heard, loop, rate, start_s, _EDGE_S, (0.3, 0.8)).confidence for start_s in starts_s)
    return any(match > _LEAST_MATCH for match in matches)


def _add_gap(found: Findings, recording: Recording, direction: Direction, context: Context) -> None:
    name, rate = f"{direction.prefix}interruption_ms", conditions.rate_of(recording.call, context)
    # A sound card's or an encoder's last samples may be missing.
    heard = recording.audio[direction.recorded][round(_FROM_S * rate) : -round(_EDGE_S * rate)]
    try:
        gap = interruption(heard, rate)
    except SignalError:
        add_to_missing(found, len(heard) / rate)
        return found.add(name, None, "the test signal did not come through")
    peaks_db = to_db(np.square(interval_peaks(heard, rate)))
    times_s = _FROM_S - _EVENT_S + np.arange(len(peaks_db)) * interval_samples(rate) / rate
    size = round(3 * _EDGE_S * rate)
    edges = (
        (times_s < times_s[0] + _EDGE_S, heard[:size], "was not there before the event"),
        (times_s > times_s[-1] - _EDGE_S, heard[-size:], "did not come back"),
    )
    for edge, part, words in edges:
        if np.median(peaks_db[edge]) < gap.threshold_dbov or not _holds_loop(part, rate):
            add_to_missing(found, len(part) / rate)
            return found.add(name, None, f"the test signal {words}")
    add_to_missing(found, 0)  # a gap between the edges is what this test measures
    reason = (
        conditions.why_not_in_codec(recording, context, recording.call.duration_s - 1) if direction is SEND else None
    )
    found.add(name, None if reason else gap.interruption_ms, reason or gap.reason)
    found.add(f"{direction.prefix}gaps", gap.gaps)
    if gap.start_s is not None and gap.interruption_ms:
        start_s = times_s[0] + gap.start_s
        near = (times_s > start_s - _SHOWN_S) & (times_s < start_s + gap.interruption_ms / 1000 + _SHOWN_S)
        titles = "Time from the event, s", f"Peak in {direction.name}, dBov"
        threshold = np.full(near.sum(), gap.threshold_dbov)
        found.plots.append(Plot("", *titles, times_s[near], np.maximum(peaks_db[near], -100), lower=threshold))


def evaluate(recordings: Recordings, context: Context) -> list[Result]:
    results = []
    for condition, by_way in conditions.by_condition(recordings).items():
        found, calls = Findings(), list(by_way.values())
        for direction in DIRECTIONS.values():
            if direction.name in by_way:
                _add_gap(found, by_way[direction.name], direction, context)
            elif direction.points <= context.points:
                found.add(f"{direction.prefix}interruption_ms", None, UNFINISHED)
        report_trim(recordings, calls[0].call.clock_ppm, found)
        result = found.result(condition, check_rig(calls, context.tolerance_ms, found))
        results.append(replace(result, emulated=bool(calls[0].call.marks["emulated"])))
    return results


INTERRUPTION = Procedure(
    measure,
    evaluate,
    (RECEIVING, SENDING),
    frozenset({"interruption_ms", "send_interruption_ms"}),
    takes_radio=True,
    guarded_values=HEARS_SPEECH,
)
