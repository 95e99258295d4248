"""What became of each frame of speech: how long it waited, and whether the buffer caused it to be concealed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...analysis.alignment import STEP_S
from ...analysis.deadline import Deadline, Mask, find_deadline
from ...analysis.playout import PAUSE_STEPS, Playout, delays_around
from ...analysis.signal import FloatArray
from ...rtp.codecs import FRAME_S, Codec
from ..jitter.behaviour import Network
from ..jitter.beside_losses import dropped_beside_gaps
from ..results import Event

_STEPS_PER_FRAME = round(FRAME_S / STEP_S)
_MOST_SCALED_FRAMES, _WHOLE_FRAME_ERROR = 2, 0.025
_DECODED_DB = 6.0
_FEWEST_LATE = 10  # fewer may be a decoder's slow recovery from a loss, and prove no deadline


@dataclass(frozen=True)
class Frames:
    """The arrays have an entry for each 20 ms."""

    is_sent_speech: Mask
    waits_s: FloatArray
    """From the packet's arrival to the frame's sound. NaN unless the frame has speech, and was played."""
    late_count: int
    late_count_range: tuple[float, float]
    dropped_beside_gaps: int
    least_behind_s: float | None
    """The part of each wait that seems to lie behind the buffer. None if too few packets were late to show any."""


def by_packet(network: Network, packet_frames: int) -> Network:
    """Gives the later frames of each packet the delay and the loss of its first, which alone is in the packet log."""
    delays_s, is_lost = network.delays_s.copy(), network.is_lost.copy()
    firsts = np.flatnonzero(~np.isnan(delays_s) | is_lost)
    for place in range(1, packet_frames):
        inside = firsts[firsts + place < len(delays_s)]
        delays_s[inside + place] = delays_s[inside]
        is_lost[inside + place] = is_lost[inside]
    return Network(delays_s, is_lost)


def follow_frames(
    playout: Playout, network: Network, packet_frames: int, before_s: float | None, codec: Codec
) -> Frames | None:
    """Takes the network as the packet log has it. None if no speech came and was heard."""
    whole = by_packet(network, packet_frames)
    is_speech = playout.is_speech.reshape(-1, _STEPS_PER_FRAME).any(axis=1)
    # One buffer gives a late packet up whole, and another plays its second frame. So each place has its own deadline.
    arrivals_s = [
        np.pad(network.delays_s, (place, 0), constant_values=np.nan)[: len(network.delays_s)] - place * FRAME_S
        for place in range(packet_frames)
    ]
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
    assert playout.frames  # or there would be no deadline
    is_in_time = ~np.isnan(whole.delays_s) & ~is_late
    beside = max(dropped_beside_gaps(playout.frames.matches_db, is_late | whole.is_lost, is_in_time, codec))
    first = deadlines[0]
    return Frames(
        is_speech & (~np.isnan(whole.delays_s) | whole.is_lost),
        waits_s,
        sum(deadline.late_count for deadline in deadlines),
        (fewest, most),
        round(beside),
        max(first.behind_range_s[0] - first.spread_s / 2, 0) if first.late_count >= _FEWEST_LATE else None,
    )


class OwnDoing(NamedTuple):
    """The frames that a buffer put into speech, and those that it left out although their packets were in time."""

    inserted: int
    dropped: int
    unsure: int
    """Those that may be neither: a decoder's recovery after a dropped frame, and what may be time scaling."""


def own_doing(events: Sequence[Event], playout: Playout) -> OwnDoing:
    """Time scaling is no concealment, nor is a change of delay in a pause. A sentence that is missing counts whole."""
    is_missing = playout.is_speech & np.isnan(playout.delays_s)
    assert playout.frames
    # Another decoder than ours may differ enough to be heard, but not as much as concealment does.
    is_decoded = ~np.repeat(playout.frames.matches_db < _DECODED_DB, _STEPS_PER_FRAME) & ~playout.is_silent
    inserted_s = unsure_s = 0.0
    dropped_s = STEP_S * int(is_missing.sum())
    for event in (event for event in events if event.kind != "stretch"):
        steps = slice(round(event.time_s / STEP_S), round((event.time_s + event.duration_ms / 1000) / STEP_S))
        change_s = event.change_ms / 1000
        is_in_speech = np.count_nonzero(~playout.is_speech[steps]) < PAUSE_STEPS
        if is_in_speech and _may_be_time_scaling(event):
            unsure_s += abs(change_s)
        elif is_in_speech:
            # Concealment of a loss may rejoin the speech a part of a pitch period off. That is no frame more or less.
            is_mere_loss = event.lost_frames and not event.late_frames
            moved_s = FRAME_S * round(change_s / FRAME_S) if is_mere_loss else change_s
            inserted_s += max(moved_s, 0)
            dropped_s += max(-moved_s, 0)
        is_unexplained = event.kind != "jump" and not (change_s or event.lost_frames or event.late_frames)
        if is_unexplained and not (is_missing[steps].any() or is_decoded[steps].all()):
            sure_s = max(STEP_S * int(playout.is_silent[steps].sum()), FRAME_S)
            dropped_s += sure_s
            unsure_s += max(event.duration_ms / 1000 - sure_s, 0)
    return OwnDoing(*(round(time_s / FRAME_S) for time_s in (inserted_s, dropped_s, unsure_s)))


def _may_be_time_scaling(event: Event) -> bool:
    """Two or three stretches in a row are heard as one jump. So is a hard cut, which only whole frames give away."""
    frames = abs(event.change_ms) / 1000 / FRAME_S
    is_odd = frames < _MOST_SCALED_FRAMES and abs(frames - round(frames)) > _WHOLE_FRAME_ERROR
    return event.kind == "jump" and is_odd and not event.late_frames
