"""What became of each frame of speech: how long it waited, and whether the buffer caused it to be concealed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...analysis.alignment import STEP_S
from ...analysis.deadline import Deadline, Mask, find_deadline
from ...analysis.playout import Playout, delays_around
from ...analysis.signal import FloatArray
from ...rtp.codecs import FRAME_S
from ..jitter.behaviour import Network
from ..results import Event

_STEPS_PER_FRAME = round(FRAME_S / STEP_S)
_PAUSE_STEPS = 10
_FEWEST_LATE = 10  # fewer may be a decoder's slow recovery from a loss, and prove no deadline


@dataclass(frozen=True)
class Frames:
    """The arrays have an entry for each 20 ms."""

    is_sent_speech: Mask
    waits_s: FloatArray
    """From the packet's arrival to the frame's sound. NaN unless the frame has speech, and was played."""
    late_count: int
    late_count_range: tuple[float, float]
    least_behind_s: float | None
    """The part of each wait that provably lies behind the buffer. None if too few packets were late to show any."""


def by_packet(network: Network, packet_frames: int) -> Network:
    """Gives the later frames of each packet the delay and the loss of its first, which alone is in the packet log."""
    delays_s, is_lost = network.delays_s.copy(), network.is_lost.copy()
    firsts = np.flatnonzero(~np.isnan(delays_s) | is_lost)
    for place in range(1, packet_frames):
        inside = firsts[firsts + place < len(delays_s)]
        delays_s[inside + place] = delays_s[inside]
        is_lost[inside + place] = is_lost[inside]
    return Network(delays_s, is_lost)


def follow_frames(playout: Playout, network: Network, packet_frames: int, before_s: float | None) -> Frames | None:
    """Takes the network as the packet log has it. None if no speech came and was heard."""
    whole = by_packet(network, packet_frames)
    is_speech = playout.is_speech.reshape(-1, _STEPS_PER_FRAME).any(axis=1)
    # One buffer gives a late packet up whole, and another plays its second frame. So each place has its own deadline.
    arrivals_s = [np.pad(network.delays_s, (place, 0), constant_values=np.nan) for place in range(packet_frames)]
    arrivals_s = [each[: len(is_speech)] - place * FRAME_S for place, each in enumerate(arrivals_s)]
    deadlines: list[Deadline] = []
    for each_s in arrivals_s:
        if not (deadline := find_deadline(playout, each_s, whole.is_lost, before_s)):
            return None
        deadlines.append(deadline)
    is_late = np.any([deadline.is_late for deadline in deadlines], axis=0)
    is_intact = playout.is_intact.reshape(-1, _STEPS_PER_FRAME).all(axis=1)
    heard_s = np.where(is_intact, playout.delays_s[::_STEPS_PER_FRAME], delays_around(playout)[1])
    waits_s = np.where(is_speech & ~is_late, heard_s - np.fmin.reduce(arrivals_s), np.nan)
    fewest, most = np.sum([deadline.late_count_range for deadline in deadlines], axis=0).tolist()
    first = deadlines[0]
    return Frames(
        is_speech & (~np.isnan(whole.delays_s) | whole.is_lost),
        waits_s,
        sum(deadline.late_count for deadline in deadlines),
        (fewest, most),
        max(first.behind_range_s[0] - first.spread_s / 2, 0) if first.late_count >= _FEWEST_LATE else None,
    )


def inserted_and_dropped(events: Sequence[Event], playout: Playout) -> tuple[float, float]:
    """The frames that the buffer put into speech, and those that it left out although their packets were in time.

    Time scaling is no concealment, and nor is a change of delay in a pause. A sentence that is missing counts whole.
    """
    inserted_ms = 0.0
    dropped_ms = 1000 * STEP_S * float(np.sum(playout.is_speech & np.isnan(playout.delays_s)))
    for event in (event for event in events if event.kind != "stretch"):
        steps = slice(round(event.time_s / STEP_S), round((event.time_s + event.duration_ms / 1000) / STEP_S))
        if np.count_nonzero(~playout.is_speech[steps]) < _PAUSE_STEPS:
            inserted_ms += max(event.change_ms, 0)
            dropped_ms += max(-event.change_ms, 0)
        if not (event.kind == "jump" or event.change_ms or event.lost_frames or event.late_frames):
            dropped_ms += 1000 * STEP_S * np.count_nonzero(~np.isnan(playout.delays_s[steps]))
    return inserted_ms / 1000 / FRAME_S, dropped_ms / 1000 / FRAME_S
