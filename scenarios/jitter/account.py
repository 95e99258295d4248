"""Places a device's own reports in the speech that was sent. Our own values never rest on this."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...analysis.alignment import STEP_S
from ...analysis.playout import Playout
from ...analysis.signal import FloatArray
from ...rtp.codecs import FRAME_S
from ..bench import Recording

# Reported delays are rounded, so two that lie this close are the same.
ROUNDING_S = 0.00005
# A decoder blends a frame's first samples with what came before, so concealment may show this much too late.
_OVERLAP_S = 0.001


class Concealment(NamedTuple):
    """A run of blocks in which the device counted concealed samples."""

    start_s: float
    end_s: float
    """The frames that it did not play lie between these two. They are equal if it only waited."""
    counted_s: float
    played_s: tuple[float, float]
    """When the blocks began and ended in the recording, from the start of the profile."""

    def share_in(self, is_speech: NDArray[np.bool_]) -> float:
        """How much of it stood in for speech. A wait did so if it has speech on both sides."""
        first, last = round(self.start_s / STEP_S), round(self.end_s / STEP_S)
        if last > first:
            return int(is_speech[max(first, 0) : max(last, 0)].sum()) / (last - first)
        return float(0 < first < len(is_speech) and is_speech[first - 1] and is_speech[first])


class Scaling(NamedTuple):
    """A block in which the device added time, or with a negative change removed it."""

    time_s: float
    change_s: float


@dataclass(frozen=True)
class Account:
    """Times are those of the speech that was sent. None stands for what the device does not report."""

    delays_s: FloatArray | None
    """For each 10 ms, with the compensation value in it."""
    concealments: list[Concealment] | None
    scalings: list[Scaling] | None


def account_of(recording: Recording, playout: Playout) -> Account:
    """The delays in `playout` are used only for a device that gives no timestamps."""
    times_s, *columns_ms = np.array(recording.rig.reported_playout, float).T
    times_s = times_s - recording.call.profile_start_s
    delays_s, concealed_s, added_s, removed_s = (column_ms / 1000 for column_ms in columns_ms)
    block_s = float(np.diff(times_s).min(initial=FRAME_S))
    steps_s = STEP_S * np.arange(len(playout.is_speech))
    is_timed = not np.isnan(delays_s).all()
    if is_timed:
        delays_s = _settled(times_s, delays_s, block_s)
    else:
        heard = np.flatnonzero(playout.is_intact)
        heard_s = playout.delays_s[heard]
        delays_s = np.interp(times_s, steps_s[heard] + heard_s, heard_s) if heard.size else np.zeros(len(times_s))
    before_s = np.concatenate([delays_s[:1], delays_s[:-1]])

    concealments = scalings = by_step_s = None
    if not np.isnan(concealed_s).all():
        concealments = _concealments(times_s, before_s, delays_s, concealed_s, block_s)
    if not (np.isnan(added_s).all() and np.isnan(removed_s).all()):
        changes_s = np.nan_to_num(added_s) - np.nan_to_num(removed_s)
        scalings = [Scaling(times_s[at] - before_s[at], changes_s[at]) for at in np.flatnonzero(changes_s)]
    if is_timed:
        # Speech that the device waited for is passed twice by its timestamps. The later word holds.
        starts_s = np.minimum.accumulate((times_s - delays_s)[::-1])[::-1]
        by_step_s = delays_s[np.maximum(np.searchsorted(starts_s, steps_s + STEP_S / 2) - 1, 0)]
    return Account(by_step_s, concealments, scalings)


def _settled(times_s: FloatArray, delays_s: FloatArray, block_s: float) -> FloatArray:
    """The delay at which each block really played.

    NetEq's timestamp runs on through concealment, and never goes back. After a wait it stands still until the speech
    has caught up, so the delay seems to climb by a block at a time, although it has its last value from the start.
    """
    delays_s = np.where(np.isnan(delays_s), delays_s[~np.isnan(delays_s)][0], delays_s)
    rises_s = np.diff(delays_s)
    stands_still = np.abs(rises_s[:-1] - block_s) < ROUNDING_S
    climbs_on = (np.diff(times_s)[1:] < 1.5 * block_s) & (rises_s[1:] > ROUNDING_S)
    for index in 1 + np.flatnonzero(stands_still & climbs_on)[::-1]:
        delays_s[index] = delays_s[index + 1]
    return delays_s


def _concealments(
    times_s: FloatArray, before_s: FloatArray, delays_s: FloatArray, concealed_s: FloatArray, block_s: float
) -> list[Concealment]:
    blocks = np.flatnonzero(concealed_s > 0)
    # A block that has a new delay has joined the speech again, though it may count the last of the concealment.
    has_joined = np.abs(delays_s - before_s) > ROUNDING_S
    ends = (np.diff(times_s[blocks]) > 1.5 * block_s) | has_joined[blocks[:-1]]
    found = []
    for run in np.split(blocks, np.flatnonzero(ends) + 1) if blocks.size else []:
        first, last = run[0], run[-1]
        joined_s = times_s[last] if has_joined[last] and last > first else times_s[last] + block_s
        after_s = delays_s[np.searchsorted(times_s, joined_s + block_s / 2) - 1]
        start_s = _next_frame_s(times_s[first] - before_s[first])
        end_s = max(_next_frame_s(joined_s - after_s), start_s)
        found.append(Concealment(start_s, end_s, float(concealed_s[run].sum()), (times_s[first], joined_s)))
    return found


def _next_frame_s(time_s: float) -> float:
    """Concealment begins and ends with a packet's frame, somewhere within the block that reports it."""
    return FRAME_S * float(np.ceil((time_s - _OVERLAP_S) / FRAME_S))
