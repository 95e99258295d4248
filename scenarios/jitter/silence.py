"""The speech that a long call lacks, although its packets came in time."""

from collections.abc import Sequence

import numpy as np

from ...analysis.alignment import STEP_S
from ...analysis.delay import WINDOW_S, Delay
from ...analysis.playout import Playout
from ...rtp.codecs import FRAME_S
from ..missing import FREQUENT_SHARE, SHORTEST_GAP_S, Mask, has_no_trace, without_excuse
from .behaviour import Network

_STEPS_PER_FRAME = round(FRAME_S / STEP_S)
_TIE_S, _STALL_S, _MOSTLY = 0.002, 0.5, 0.5
# Good concealment passes for some of the frames that were late, so the closest calls prove nothing.
_PROVEN_SHARE = 0.1
# A decoder needs this long to get over a loss, and a buffer that scales time spoils the match of some speech too.
_CALM_STEPS, _GARBLED_SHARE = 30, 0.35
# A device that plays this share of a sentence's frames leaves a trace of it, unless its decoder lacks too many others.
_ENOUGH_FOR_A_TRACE, _DELIVERED_SHARE = 0.2, 0.35


def _in_long_silence(sentences: Sequence[Delay]) -> list[bool]:
    """Whether there is no trace of each, nor of a neighbour. One alone may have met a buffer that had just shrunk."""
    gone = [False, *map(has_no_trace, sentences), False]
    return [own and (before or after) for before, own, after in zip(gone, gone[1:], gone[2:], strict=False)]


def missing_speech_s(
    playout: Playout,
    network: Network,
    sentences: Sequence[Delay],
    intact_when_clean: Mask,
    before_s: float | None,
    behind_s: float,
) -> float:
    """`before_s` is the delay before the profile began, and `behind_s` the part of it that lies behind the buffer.

    `intact_when_clean` is the reference call's `is_intact`. It shows what the device's room or noise spoils anyway.
    """
    heard = np.flatnonzero(playout.is_intact)
    # Each step was due at the delay last heard before it.
    heard_delays_s = np.append(before_s or 0.0, playout.delays_s[heard])
    holes = np.searchsorted(heard, np.arange(len(playout.is_speech)), "right")
    due_s = heard_delays_s[holes]
    came_s = np.repeat(np.where(network.is_lost, np.inf, np.nan_to_num(network.delays_s)), _STEPS_PER_FRAME)

    # A frame was in time if the device is known to play frames that had no more time to spare.
    spare_s = due_s - came_s
    proven_s = spare_s[heard][np.isfinite(spare_s[heard])]
    needed_s = float(np.quantile(proven_s, _PROVEN_SHARE)) if proven_s.size else np.inf
    is_in_time = (spare_s >= max(needed_s - _TIE_S, behind_s)) | (came_s <= _TIE_S)
    # A buffer may need as long to recover from a stall as the stall lasted.
    times_s, stalls_s = STEP_S * np.arange(len(came_s)), np.where(np.isfinite(came_s), came_s, 0)
    is_in_time &= times_s >= np.maximum.accumulate(np.where(stalls_s > _STALL_S, times_s + 2 * stalls_s, 0))
    is_blamed = np.repeat(without_excuse(~is_in_time[::_STEPS_PER_FRAME]), _STEPS_PER_FRAME)

    size = round(WINDOW_S / STEP_S)
    is_gone = playout.is_speech & np.repeat(list(map(has_no_trace, sentences)), size)
    is_absent = is_gone | (playout.is_silent & ~np.isnan(playout.delays_s))
    for index, is_mute in enumerate(_in_long_silence(sentences)):
        span = slice(index * size, (index + 1) * size)
        if is_in_time[span].mean() < _MOSTLY:  # a short calm in a bad stretch is no proof
            is_blamed[span] = False
        # A device that falls mute early proves little, but packets that came before they were due leave a trace.
        is_early = (spare_s[span] >= behind_s)[playout.is_speech[span]]
        is_delivered = np.isfinite(came_s[span]).mean() >= _DELIVERED_SHARE
        if is_mute and is_delivered and is_early.size and is_early.mean() >= _ENOUGH_FOR_A_TRACE:
            is_blamed[span] = True

    # What a buffer leaves out to catch up after a stall shows as a change of delay across the gap.
    gaps_s = STEP_S * np.bincount(holes, is_absent & is_blamed, len(heard_delays_s))
    gaps_s[:-1] -= np.abs(np.diff(heard_delays_s))
    is_calm = np.convolve(~is_in_time, np.ones(_CALM_STEPS))[: len(is_in_time)] == 0
    in_gaps_s = float(gaps_s[gaps_s >= SHORTEST_GAP_S].sum())
    return max(in_gaps_s, _frequent_damage_s(playout, is_calm & ~np.isnan(playout.delays_s), intact_when_clean))


def _frequent_damage_s(playout: Playout, is_calm: Mask, intact_when_clean: Mask) -> float:
    """Short gaps, and other sound in the place of speech, if they take much of what the network left alone."""
    is_garbled = is_calm & intact_when_clean & ~playout.is_intact
    is_chopped = is_calm & playout.is_silent
    counts = [
        int(is_damaged.sum())
        for is_damaged, share in ((is_garbled, _GARBLED_SHARE), (is_chopped, FREQUENT_SHARE))
        if is_damaged.sum() >= share * is_calm.sum()
    ]
    return STEP_S * max(counts, default=0)
