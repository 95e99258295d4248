"""Finds the events of a trace. Nothing here depends on where in the trace an event lies."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ...analysis.signal import FloatArray
from ...profiles.profile import AS_BAD_AS_LOST_MS, FRAME_MS, LOST

Frames = NDArray[np.int64]

EVENT_GAP_FRAMES = 25
"""Disturbances with less calm than this between them are one event."""
EPISODE_GAP_FRAMES = 200
"""Events with less calm than this between them are one episode, and keep their spacing."""

_SECOND = 50
_LEAST_RISE_MS, _PLAIN_RISE_MS = 20.0, 50.0
# The usual delay is rounded, so that a few more or fewer frames leave it as it is.
_USUAL_STEP_MS = 10.0
# What follows a frame counts less with each second.
_LOOK_AHEAD = np.exp(-np.arange(15 * _SECOND) / _SECOND)
_STEADY_BURSTS = 8
_STEPS_OF_JITTER = 5
_SKIRT = np.ones(11)


def harm_of(delays_ms: FloatArray) -> FloatArray:
    """For each frame that is clearly late, the ms above the usual delay. A calm frame has 0.

    A lost frame has the wait for the next one that comes, and at least 400 ms.
    """
    frames, is_lost = np.arange(len(delays_ms)), delays_ms == LOST
    come = frames[~is_lost]
    waits_ms = FRAME_MS * (np.append(come, come[0] + len(frames))[np.searchsorted(come, frames)] - frames)
    # Until a second after a lasting rise, the usual delay is still the one from before it.
    earlier_ms = _earlier_seconds(np.inf, np.where(is_lost, np.inf, delays_ms), 2 * _SECOND).max(axis=1)
    usual_ms = _USUAL_STEP_MS * np.ceil(np.minimum(np.percentile(delays_ms[come], 25), earlier_ms) / _USUAL_STEP_MS)
    excess_ms = np.where(is_lost, np.maximum(waits_ms, AS_BAD_AS_LOST_MS), delays_ms - usual_ms)
    least_ms = np.clip(excess_ms.max() / 2, _LEAST_RISE_MS, _PLAIN_RISE_MS)
    return np.where(excess_ms >= least_ms, excess_ms, 0.0)


def harm_ahead(delays_ms: FloatArray, harm: FloatArray, goes_round: bool = False) -> FloatArray:
    """For each frame, the harm of the next second or so. It peaks where an event, or its worst part, begins.

    Only the rise over the second before counts. So a delay that stays high does not outweigh a stall or an outage.
    """
    come_ms = np.where(delays_ms == LOST, np.inf, delays_ms)
    before_ms = come_ms[np.arange(-_SECOND, 0) % len(harm)] if goes_round else come_ms[:EPISODE_GAP_FRAMES].min()
    least_ms = _earlier_seconds(before_ms, come_ms, _SECOND).min(axis=1)
    rise = np.where(delays_ms == LOST, harm, np.clip(delays_ms - least_ms, 0, harm))
    beyond = np.resize(rise if goes_round else np.zeros(1), len(_LOOK_AHEAD) - 1)
    return np.round(np.correlate(np.append(rise, beyond), _LOOK_AHEAD), 6)


def _earlier_seconds(lead_ms: FloatArray | float, delays_ms: FloatArray, back: int) -> FloatArray:
    """A row for each frame, with the second that begins `back` frames earlier. `lead_ms` precedes the first frame."""
    return sliding_window_view(np.append(np.broadcast_to(lead_ms, back), delays_ms), _SECOND)[: len(delays_ms)]


@dataclass(frozen=True)
class Stretches:
    """Runs of frames in rising order, each from its start up to its stop."""

    starts: Frames
    stops: Frames

    @classmethod
    def disturbed(cls, harm: FloatArray, least_gap: int) -> "Stretches":
        """Each begins and ends with a disturbed frame, and at least `least_gap` calm frames lie between two."""
        frames = np.flatnonzero(harm)
        starts = frames[np.diff(frames, prepend=-least_gap - 1) > least_gap]
        lasts = frames[np.diff(frames, append=len(harm) + least_gap) > least_gap]
        return cls(starts, lasts + 1)

    @classmethod
    def all_of(cls, harm: FloatArray) -> "Stretches":
        return cls(np.array([0]), np.array([len(harm)]))

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def gaps(self) -> Frames:
        return self.starts[1:] - self.stops[:-1]

    @property
    def extent(self) -> int:
        """The frames from the start of the first to the end of the last."""
        return int(self.stops[-1] - self.starts[0])


def is_background(delays_ms: FloatArray, harm: FloatArray) -> NDArray[np.bool_]:
    """The frames that show the network's ordinary jitter: not lost, and neither part of a peak nor next to one."""
    has_come = delays_ms != LOST
    low_ms, high_ms = np.percentile(delays_ms[has_come & (harm == 0)], [25, 75])
    # Steady jitter may be as wide as an event. It shows in the steps from frame to frame, which a queue keeps small.
    step_ms = np.median(np.abs(np.diff(delays_ms[has_come], append=low_ms)))
    highest_ms = max(high_ms + 1.5 * (high_ms - low_ms), low_ms + _STEPS_OF_JITTER * step_ms)
    has_come &= delays_ms >= low_ms - max(highest_ms - low_ms, _PLAIN_RISE_MS)  # a time of lower delay is not ordinary
    is_peak = delays_ms > highest_ms
    is_clear = has_come & (np.convolve(is_peak, _SKIRT)[len(_SKIRT) // 2 :][: len(is_peak)] == 0)
    return is_clear if is_clear.sum() >= EVENT_GAP_FRAMES else has_come & ~is_peak


def lift_ms(delays_ms: FloatArray, frame: int, calm_ms: FloatArray) -> float:
    """What brings calm frames to the level that the trace has around a frame. 0 unless the two plainly differ."""
    around_ms = delays_ms[max(frame - EPISODE_GAP_FRAMES, 0) : frame + EPISODE_GAP_FRAMES]
    lift = float(around_ms[around_ms != LOST].min(initial=np.inf) - calm_ms.min())
    return lift if _PLAIN_RISE_MS <= abs(lift) < np.inf else 0.0


def is_steady(harm: FloatArray) -> bool:
    """Whether the trace is disturbed again and again from end to end, give or take some seconds of calm."""
    bursts = Stretches.disturbed(harm, 1)
    if len(bursts) < _STEADY_BURSTS or bursts.extent < EPISODE_GAP_FRAMES // 2:
        return False
    longest = int(bursts.gaps.max())
    at_the_ends = len(harm) - bursts.extent
    return longest < EPISODE_GAP_FRAMES and at_the_ends <= EPISODE_GAP_FRAMES + longest + 2 * EVENT_GAP_FRAMES


def natural_start(delays_ms: FloatArray, harm: FloatArray) -> int:
    """0, unless the trace's ends cut an event in two. Then it is the middle of the longest calm, which joins them."""
    events = Stretches.disturbed(harm, EVENT_GAP_FRAMES)
    ends_ms = delays_ms[[0, -1]]
    is_cut = harm[0] and harm[-1] and (LOST in ends_ms or np.ptp(ends_ms) <= _PLAIN_RISE_MS)
    if len(events) < 2 or not is_cut or is_steady(harm):
        return 0
    longest = int(events.gaps.argmax())
    return int(events.stops[longest] + events.starts[longest + 1]) // 2
