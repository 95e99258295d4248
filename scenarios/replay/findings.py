"""What a result says of the trace that it was measured under."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from ...analysis.delay import WINDOW_S
from ...profiles.profile import LOST
from ...profiles.trace import Placement, Trace
from ...rtp.codecs import FRAME_S
from ..bench import Call
from ..jitter.delays import CONVERGENCE_SENTENCES
from ..results import Result
from .events import harm_ahead, harm_of
from .quantities import EVENTS, QUANTITIES

# A part of the trace that was left out is named only if it is longer than the calm that placing takes out.
_SAME_PART_S = 8.0


def with_trace(result: Result, calls: Sequence[Call], limited: Collection[str]) -> Result:
    """`calls` are those of the result's condition, and `limited` names the values that have a limit."""
    if result.skipped_reason:
        return result
    traces = [each for call in calls for each in (call.profile, call.uplink) if isinstance(each, Trace)]
    if traces and (placement := traces[0].placement):
        values = {
            EVENTS: placement.events,
            "trace_events_played": placement.events_played,
            "trace_events_on_speech": placement.events_on_speech,
            "trace_played_percent": round(100 * placement.played_frames / placement.trace_frames, 4),
        }
        notes = [_on_events(traces[0], placement), *_on_length(traces[0], placement)]
        if calls[0].marks["sentences"] < CONVERGENCE_SENTENCES + 2:
            notes.append("With fewer than 4 sentences, the buffer has no time to settle before a trace starts.")
        return replace(result, values={**result.values, **values}, notes=(*result.notes, *notes))
    doubts = dict.fromkeys(QUANTITIES.keys() & limited, "no trace was placed on speech here")
    notes = _on_unplaced(traces[0], calls) if traces else []
    return replace(result, notes=(*result.notes, *notes), doubts={**result.doubts, **doubts})


def _on_events(trace: Trace, placement: Placement) -> str:
    if not placement.events:
        return f"{trace.name} has no events to place on speech: no loss, and no peak of delay."
    count = "1 event" if placement.events == 1 else f"{placement.events} events"
    played = f", {placement.events_played} played" if placement.events_played < placement.events else ""
    worst = placement.worst_call_frame
    return (
        f"{trace.name} was placed on speech: {count}{played}, {placement.events_on_speech} met speech. "
        f"The worst, at {trace.file_time_s(worst):.1f} s of the trace, is at {worst * FRAME_S:.1f} s of the speech."
    )


def _on_length(trace: Trace, placement: Placement) -> list[str]:
    length_s = placement.trace_frames * FRAME_S
    whole = f"{trace.name}'s {length_s:.0f} s"
    if placement.is_looped:
        return [f"{whole} are shorter than the call, and were looped."]
    if placement.is_padded and placement.events_played == placement.events:
        return [f"{whole} are shorter than the call. Its events were played once, and its calm was looped around them."]
    if placement.played_frames == placement.trace_frames:
        return []
    parts = " and ".join(f"{start_s:.0f} to {end_s:.0f} s" for start_s, end_s in _parts_s(trace, placement))
    has_end = any(span.trace_frame + span.frames == placement.trace_frames for span in placement.spans)
    note = (
        f"{trace.name} was not played {'in full' if has_end else 'to its end'}: "
        f"only {placement.played_frames * FRAME_S:.0f} s of its {length_s:.0f} s"
    )
    if 0 < placement.events == placement.events_played and not placement.is_cut_short:
        return [f"{note}, with all its events ({parts})."]
    cut = " An event was cut short." if placement.is_cut_short else ""
    return [
        f"{note}, around its worst moment ({parts}).{cut} Give more sentences, or choose with start_s and length_s."
    ]


def _parts_s(trace: Trace, placement: Placement) -> list[tuple[float, float]]:
    """The parts of the trace's file that were played, in the order of the call."""
    parts: list[tuple[float, float]] = []
    for span in placement.spans:
        start_s = trace.origin_s + span.trace_frame * FRAME_S
        end_s = start_s + span.frames * FRAME_S
        if parts and -FRAME_S < start_s - parts[-1][1] < _SAME_PART_S:
            start_s = parts.pop()[0]
        parts.append((start_s, end_s))
    return parts


def _on_unplaced(trace: Trace, calls: Sequence[Call]) -> list[str]:
    if np.all(trace.delays_ms == LOST):
        return [f"Every frame of {trace.name} is lost, so there was nothing to place on speech."]
    cause = "(timing=as-is)" if trace.timing == "as-is" else "in this test"
    notes = [f"{trace.name} was not placed on speech {cause}, so its events may fall in pauses or go uncounted."]
    length_s = len(trace) * FRAME_S
    played_s = max(
        WINDOW_S * call.marks["sentences"] if "sentences" in call.marks else call.duration_s - call.profile_start_s
        for call in calls
    )
    if length_s < played_s - FRAME_S:
        notes.append(f"{trace.name}'s {length_s:.0f} s are shorter than the call, and were looped.")
    elif length_s > played_s + FRAME_S:
        notes.append(f"Only the first {played_s:.0f} s of {trace.name}'s {length_s:.0f} s were played.")
        if (worst_s := _worst_s(trace)) >= played_s:
            notes.append(
                f"The worst part of {trace.name}, at {trace.origin_s + worst_s:.0f} s, was not played. "
                f"Give worst_s={played_s:.0f} after the file's name to play it."
            )
    return notes


def _worst_s(trace: Trace) -> float:
    """When its worst event begins. 0 if it has none."""
    return FRAME_S * int(harm_ahead(trace.delays_ms, harm_of(trace.delays_ms)).argmax())
