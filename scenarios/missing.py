"""Speech that is not in a recording although the network delivered it: the value `missing_speech_s`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..analysis.curves import to_db
from ..analysis.delay import Delay
from ..analysis.signal import FloatArray, block_powers, excerpt
from ..rtp.codecs import FRAME_S
from .bench import Call
from .directions import SEND, Direction
from .results import Findings

Mask = NDArray[np.bool_]

SHORTEST_GAP_S = 0.2
FREQUENT_SHARE = 0.15
"""Shorter gaps count only if they take this share of the speech."""

# A buffer and a decoder need a while to recover from packets that were lost or late.
_BEFORE_FRAMES, _AFTER_FRAMES, _MOST_TROUBLED_SHARE = 20, 5, 0.3
_LOUD_WITHIN_DB, _SILENT_BELOW_DB = 20.0, 25.0
_TRACE_CONFIDENCE = 0.1
_CALM_MS, _USUAL_BUFFER_MS, _MOSTLY_SHARE = 10.0, 40.0, 0.7


@dataclass(frozen=True)
class Passage:
    """A sentence or a pair of them, and the search for it in the recording."""

    start_s: float
    length_s: float
    delay: Delay


def has_no_trace(delay: Delay) -> bool:
    """Speech that a buffer has stretched much has no one delay, but still matches better than silence or noise does."""
    return delay.delay_s is None and delay.confidence < _TRACE_CONFIDENCE


def without_excuse(is_troubled: Mask) -> Mask:
    """The frames that came in time, among others that mostly did."""
    size = _BEFORE_FRAMES + 1 + _AFTER_FRAMES
    nearby = np.convolve(is_troubled, np.ones(size))[_AFTER_FRAMES:][: len(is_troubled)]
    return ~is_troubled & (nearby < _MOST_TROUBLED_SHARE * size)


def add_missing_speech(
    found: Findings,
    call: Call,
    direction: Direction,
    signals: tuple[FloatArray, FloatArray],
    sample_rate: int,
    passages: Sequence[Passage],
    buffer_ms: float = 0.0,
) -> None:
    """Adds this call's share, from the levels of what was played and of what was recorded, frame by frame.

    `buffer_ms` is how long the receiver waits for a packet, if that is known to be longer than is usual.
    """
    patience_ms = max(buffer_ms, _USUAL_BUFFER_MS)
    size = round(FRAME_S * sample_rate)

    def levels_db(signal: FloatArray, start_s: float, length_s: float) -> FloatArray:
        return to_db(block_powers(excerpt(signal, round(start_s * sample_rate), round(length_s * sample_rate)), size))

    played_db = [levels_db(signals[0], each.start_s, each.length_s) for each in passages]
    loud = [np.flatnonzero(levels > np.concatenate(played_db).max() - _LOUD_WITHIN_DB) for levels in played_db]
    gains_db = {
        index: (levels_db(signals[1], each.start_s + each.delay.delay_s, each.length_s) - played_db[index])[loud[index]]
        for index, each in enumerate(passages)
        if each.delay.delay_s is not None and loud[index].size
    }
    usual_db = np.percentile(np.concatenate(list(gains_db.values())), 90) if gains_db else 0.0
    missing_s = 0.0
    for index, passage in enumerate(passages):
        lateness_ms = _lateness_ms(call, direction, passage.start_s, len(played_db[index]))
        if index in gains_db:
            is_silent = gains_db[index] < usual_db - _SILENT_BELOW_DB
            is_missing = is_silent & without_excuse(lateness_ms > _CALM_MS)[loud[index]]
            # Each frame that is heard begins a new gap.
            gaps_s = FRAME_S * np.bincount(np.cumsum(~is_silent), is_missing)
            is_choppy = is_missing.mean() >= FREQUENT_SHARE and not (lateness_ms > _CALM_MS).any()
            missing_s += gaps_s.sum() if is_choppy else gaps_s[gaps_s >= SHORTEST_GAP_S].sum()
        elif loud[index].size and has_no_trace(passage.delay):
            is_in_time = np.mean(lateness_ms[loud[index]] <= patience_ms) >= _MOSTLY_SHARE
            missing_s += FRAME_S * loud[index].size if is_in_time else 0.0
    add_to_missing(found, missing_s)


def add_to_missing(found: Findings, missing_s: float) -> None:
    before_s = found.values.get("missing_speech_s")
    found.add("missing_speech_s", float(missing_s) + (before_s if isinstance(before_s, float) else 0.0))


def _lateness_ms(call: Call, direction: Direction, start_s: float, count: int) -> FloatArray:
    """Each frame's delay above the least, and infinity for one that is lost."""
    profile = (call.uplink if direction is SEND else None) or call.profile
    frames = round((start_s - call.profile_start_s) / FRAME_S) + np.arange(count)
    delays_ms = np.where(frames < 0, profile.compensation_ms, profile.delays_ms[frames % len(profile)])
    return np.where(delays_ms < 0, np.inf, delays_ms - profile.compensation_ms)
