"""Makes the profile of a call from a trace."""

from dataclasses import replace

import numpy as np

from ...analysis.signal import FloatArray
from ...profiles.profile import FRAME_MS, LOST, MAX_DELAY_MS
from ...profiles.trace import Placement, Span, Trace
from .events import EVENT_GAP_FRAMES, Frames, Stretches, harm_of, is_background, lift_ms, natural_start
from .layout import Layout, lay_out
from .script import SENTENCE_FRAMES, Script

_NONE = -1
_ENOUGH_SPEECH_FRAMES = 10
# A last sentence with no partner, and the silence after the speech.
_TAIL_FRAMES = 2 * SENTENCE_FRAMES


def placed(trace: Trace, script: Script, packet_ms: int = 20) -> Trace:
    """The trace on the counted sentences, with copies of its calm frames before them and wherever it leaves room.

    The packet time changes only the counts of events, since long packets pass over some frames.
    """
    if np.all(trace.delays_ms == LOST):
        return trace
    harm = harm_of(trace.delays_ms)
    order = np.roll(np.arange(len(trace)), -natural_start(trace.delays_ms, harm))
    harm = harm[order]
    layout = lay_out(harm, trace.delays_ms[order], script)
    sources = _sources(layout, script, len(trace))
    is_own = sources != _NONE
    own_frames = np.where(is_own, order[sources], _NONE)

    is_calm = is_background(trace.delays_ms[order], harm)
    calm = sources[is_own & is_calm[sources]]
    calm = order[calm if len(calm) >= SENTENCE_FRAMES else np.flatnonzero(is_calm)]
    frames = np.concatenate([np.full(script.first_frame, _NONE), own_frames])
    lifts_ms = _lifts_ms(frames, trace.delays_ms, trace.delays_ms[calm])
    frames = np.where(frames == _NONE, np.resize(calm, len(frames)), frames)
    delays_ms = _lifted(trace.delays_ms[frames], lifts_ms)
    duplicates_ms = _lifted(trace.duplicate_delays_ms[frames], lifts_ms)
    tail_ms = _tail_ms(delays_ms, _lifted(trace.delays_ms[calm], lifts_ms[:1]))

    (events, played, on_speech), is_cut_short = _event_counts(harm, sources, script, packet_ms)
    played_frames = len(np.unique(sources[is_own]))
    is_looped = bool(played_frames < is_own.sum())
    is_padded = not is_looped and len(trace) < script.frame_count
    spans = _spans(own_frames, script.first_frame)
    facts = events, played, on_speech, layout.worst_call_frame, played_frames, is_looped, is_padded, is_cut_short
    return replace(
        trace,
        delays_ms=np.append(delays_ms, tail_ms),
        duplicate_delays_ms=np.append(duplicates_ms, np.full(len(tail_ms), LOST)),
        placement=Placement(spans, len(trace), *facts),
    )


def _sources(layout: Layout, script: Script, trace_frames: int) -> Frames:
    """The trace's frame for each counted frame of the call, or -1. Each episode brings the calm on both its sides."""
    frames = script.first_frame + np.arange(script.frame_count)
    call_stops = layout.call_starts + layout.stops - layout.starts
    nearest = np.searchsorted((call_stops[:-1] + layout.call_starts[1:]) // 2, frames, "right")
    sources = frames + (layout.starts - layout.call_starts)[nearest]
    # An episode's calm ends halfway to its neighbour in the trace, so that no frame is played twice in one round.
    is_followed = layout.starts[1:] > layout.starts[:-1]
    halfway = (layout.stops[:-1] + layout.starts[1:]) // 2
    firsts = np.append(0, np.where(is_followed, halfway, 0))
    ends = np.append(np.where(is_followed, halfway, trace_frames), trace_frames)
    return np.where((sources >= firsts[nearest]) & (sources < ends[nearest]), sources, _NONE)


def _lifts_ms(frames: Frames, delays_ms: FloatArray, calm_ms: FloatArray) -> FloatArray:
    """What each run of added calm needs to be level with the trace beside it, so that it makes no step of its own."""
    lifts_ms = np.zeros(len(frames))
    added = Stretches.disturbed((frames == _NONE).astype(float), 1)
    for start, stop in zip(added.starts, added.stops, strict=True):
        lifts_ms[start:stop] = lift_ms(delays_ms, frames[start - 1 if start else stop], calm_ms)
    return lifts_ms


def _lifted(delays_ms: FloatArray, lifts_ms: FloatArray) -> FloatArray:
    lifted_ms = np.clip(np.round(delays_ms + lifts_ms, 6), 0, MAX_DELAY_MS)
    return np.where((lifts_ms == 0) | (delays_ms == LOST), delays_ms, lifted_ms)


def _tail_ms(played_ms: FloatArray, calm_ms: FloatArray) -> FloatArray:
    """Calm frames for the end of the call. They wait behind any speech that is still on its way."""
    arrivals_ms = FRAME_MS * np.arange(-len(played_ms), 0) + played_ms
    backlog_ms = max(float(arrivals_ms[played_ms != LOST].max(initial=0)), 0)
    count = _TAIL_FRAMES + round(backlog_ms / FRAME_MS)
    return np.maximum(np.resize(calm_ms, count), np.round(backlog_ms - FRAME_MS * np.arange(count), 6))


def _event_counts(
    harm: FloatArray, sources: Frames, script: Script, packet_ms: int
) -> tuple[tuple[int, int, int], bool]:
    """The trace's events, those that were played, and those with half of their frames or 0.2 s on speech.

    Also whether one of them was played only in part.
    """
    events = Stretches.disturbed(harm, EVENT_GAP_FRAMES)
    call_frames = script.first_frame + np.arange(len(sources))
    is_disturbed = (sources != _NONE) & (harm[sources] > 0)
    is_sent = is_disturbed & (-FRAME_MS * call_frames % packet_ms < FRAME_MS)  # a packet begins in the frame
    whole, laid, played, heard = (
        np.bincount(np.searchsorted(events.starts, np.unique(frames), "right") - 1, minlength=len(events))
        for frames in (
            np.flatnonzero(harm),
            sources[is_disturbed],
            sources[is_sent],
            sources[is_sent & script.has_speech_at(call_frames)],
        )
    )
    is_on_speech = heard * max(packet_ms / FRAME_MS, 1) >= np.minimum(whole / 2, _ENOUGH_SPEECH_FRAMES)
    counts = len(events), int(np.count_nonzero(played)), int(is_on_speech.sum())
    return counts, bool(np.any((laid > 0) & (laid < whole)))


def _spans(sources: Frames, first_frame: int) -> tuple[Span, ...]:
    is_own = sources != _NONE
    goes_on = is_own[:-1] & (np.diff(sources) == 1)
    starts = np.flatnonzero(is_own & ~np.append(False, goes_on)).tolist()
    lasts = np.flatnonzero(is_own & ~np.append(goes_on, False)).tolist()
    return tuple(
        Span(first_frame + start, int(sources[start]), last - start + 1)
        for start, last in zip(starts, lasts, strict=True)
    )
