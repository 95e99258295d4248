"""Finds the frames that a buffer threw away next to one that was lost or late, where damage has an excuse.

A decoder is wrong for a while after a missing frame, so one frame proves nothing. But concealment next to a gap hardly
ever matches the speech, and a decoder that has its packets again often does. The count follows from how often.
"""

from typing import NamedTuple

import numpy as np

from ...analysis.deadline import Mask
from ...analysis.signal import FloatArray, runs
from ...rtp.codecs import Codec

_RECOGNISABLE_DB = 1.5
_REACH_FRAMES = 25
_SURE_SIGMAS = 3.5
_LONGEST_BLEND, _LONGEST_RECOVERY = 2, 5  # frames in a row that are not recognisable
_CLEAR_SHARE = 0.9
_LEAST_OF_WORST = 0.5
# The least share of recognisable frames at each distance from a gap, against the share elsewhere. The last holds on.
# They lie some way under what NetEq, 3GPP's EVS decoder and opencore give.
_UNAFFECTED = (0.8,)
_RECOVERING = (0.4, 0.6, 0.7)
_RECOVERING_AMR = (0.25, 0.55, 0.7)


class Dropped(NamedTuple):
    """Two counts of frames, which may be the same ones."""

    by_share: float
    """Sure: over the whole call, too few frames next to a gap are recognisable."""
    in_long_spans: int
    """Strict: it finds what follows only a few gaps, but also takes in a slow recovery now and then."""


def dropped_beside_gaps(matches_db: FloatArray, is_missed: Mask, is_in_time: Mask, codec: Codec) -> Dropped:
    """The arrays have an entry for each frame, and `matches_db` is NaN where there is no speech."""
    since = _distances(is_missed)
    until = _distances(is_missed[::-1])[::-1]
    is_due = is_in_time & ~np.isnan(matches_db)
    is_good = matches_db > _RECOGNISABLE_DB
    # The frames that are furthest from any gap show how the device sounds at its best.
    distances = np.minimum(np.minimum(since, until), _REACH_FRAMES + 1)
    if not is_due.any():
        return Dropped(0.0, 0)
    usual = float(is_good[is_due & (distances >= np.quantile(distances[is_due], 0.8))].mean())
    after = _UNAFFECTED if codec.bytes_per_tick else _RECOVERING_AMR if codec.name == "amr" else _RECOVERING
    is_before = until < since - len(_RECOVERING)
    sides = ((since, is_due & ~is_before, after), (until, is_due & is_before, _UNAFFECTED))
    beside_most = sum(
        _lacking(distance[is_on_side], is_good[is_on_side], usual * np.array(shares))
        for distance, is_on_side, shares in sides
    )
    # What follows only a few gaps is lost in those shares, but shows by itself if it lasts.
    longest = _LONGEST_BLEND if codec.bytes_per_tick else _LONGEST_RECOVERY
    if usual < _CLEAR_SHARE:  # in noise, any soft sound is such a span
        longest = _REACH_FRAMES
    spans = runs(is_due & ~is_good)
    beside_some = sum(end - start for start, end in spans if end - start > longest and distances[start:end].min() <= 2)
    return Dropped(beside_most, beside_some)


def _distances(is_missed: Mask) -> np.ndarray:
    """How many frames ago the last one was missed. Before the first, that is more than the call is long."""
    frames = np.arange(len(is_missed))
    return frames - np.maximum.accumulate(np.where(is_missed, frames, -len(frames)))


def _lacking(distances: np.ndarray, is_good: Mask, shares: FloatArray) -> float:
    """The frames that cannot have been decoded, up to the distance at which that is clearest. 0 unless it is sure."""
    near = distances <= _REACH_FRAMES
    counts, good = (np.bincount(distances[near] - 1, weights, _REACH_FRAMES) for weights in (None, is_good[near]))
    shares = np.pad(shares, (0, _REACH_FRAMES - len(shares)), "edge")
    shortfalls = counts * shares - good
    sigmas = np.cumsum(shortfalls) / np.sqrt(np.cumsum(counts * shares * (1 - shares)) + 1)
    if sigmas.max() < _SURE_SIGMAS:
        return 0.0
    lacking = (shortfalls / shares)[: sigmas.argmax() + 1]
    # The decoder recovers only after the last frame that was thrown away. That shows as a smaller shortfall.
    rates = lacking / np.maximum(counts[: len(lacking)], 1)
    return float(lacking[rates >= _LEAST_OF_WORST * rates.max()].sum())
