"""Which frame of the reference each frame of a recording shows."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..signal import FloatArray, SignalError
from .clip import Clip

_THUMBNAIL_WIDTH = 88
# Costs are logarithms of squared error. A skip or a freeze must explain the pictures better than going on does.
_NOISE, _JUMP_COST, _AGAINST_MOTION_COST = 0.05, 0.5, 3.0
_UNLIKE_SHARE = 0.5


@dataclass(frozen=True)
class Alignment:
    """For the recording's frames from `first` on, until the reference is over."""

    first: int
    shown: NDArray[np.intp]
    times_s: FloatArray
    frozen: int
    """Frame times of the reference for which a picture stayed beyond its own."""
    freezes: int
    skipped: int
    """Frames of the reference that were never shown."""

    @property
    def is_new(self) -> NDArray[np.bool_]:
        return np.diff(self.shown, prepend=-1) > 0


def _thumbnails(clip: Clip) -> FloatArray:
    """Luminance less its mean, so that a change of brightness does not count."""
    width, height = clip.size
    size = max(width // _THUMBNAIL_WIDTH, 1)
    rows, columns = height // size, width // size
    blocks = (frame[: rows * size, : columns * size].reshape(rows, size, -1) for frame in clip.frames)
    small = np.array([block.sum(axis=1).reshape(-1, size).sum(axis=1) for block in blocks]) / size**2
    return small - small.mean(axis=1, keepdims=True)


def _motion(thumbnails: FloatArray) -> FloatArray:
    """Squared change from the frame before."""
    return np.append(np.inf, np.mean(np.diff(thumbnails, axis=0) ** 2, axis=1))


def _cheapest_path(costs: FloatArray, seen: FloatArray, due: FloatArray) -> NDArray[np.intp]:
    """It never goes back. `seen` and `due` are the motion in the recording and in the reference."""
    totals, places = costs[0].copy(), np.arange(costs.shape[1])
    totals[1:] += _JUMP_COST / 2
    origins = np.zeros(costs.shape, np.int32)
    for row in range(1, len(costs)):
        best = np.minimum.accumulate(totals)
        best_at = np.maximum.accumulate(np.where(totals == best, places, 0))
        moved = np.minimum(seen[row] / (due + _NOISE / 10), 1)
        stay = totals + _JUMP_COST / 9 + _AGAINST_MOTION_COST * np.append(moved[1:], moved[-1])
        step = np.append(np.inf, totals[:-1]) + _AGAINST_MOTION_COST * (1 - 2 * moved).clip(0) * (due > _NOISE)
        skip = np.append([np.inf] * 2, best[:-2]) + _JUMP_COST + _AGAINST_MOTION_COST * (seen[row] < _NOISE / 10)
        choices = np.argmin([step, stay, skip], axis=0)
        origins[row] = np.choose(choices, [places - 1, places, np.roll(best_at, 2)])
        totals = np.choose(choices, [step, stay, skip]) + costs[row]
    path = [int(totals.argmin())]
    for row in range(len(costs) - 1, 0, -1):
        path.append(int(origins[row, path[-1]]))
    return np.array(path[::-1])


def align(reference: Clip, recording: Clip) -> Alignment:
    """By content alone. What the recording shows before and after the reference is left out.

    The two have one size, and need not have one frame rate. Where the reference stands still, a freeze cannot be seen.
    """
    if min(len(reference.frames), len(recording.frames)) < 3:
        raise SignalError("A video needs at least three frames.")
    ours, theirs = _thumbnails(reference), _thumbnails(recording)
    powers = np.mean(ours**2, axis=1)
    errors = np.maximum(np.mean(theirs**2, axis=1)[:, None] + powers - 2 * theirs @ ours.T / ours.shape[1], 0)
    alike = np.flatnonzero((errors < _UNLIKE_SHARE * powers).any(axis=1))
    if len(alike) < 3:
        raise SignalError("The reference was not found in the recording.")
    span = slice(alike[0], alike[-1] + 1)
    shown = _cheapest_path(np.log(errors[span] + _NOISE), _motion(theirs)[span], _motion(ours))
    times_s, firsts = recording.times_s[span], np.flatnonzero(np.diff(shown, prepend=-1))
    # The last picture may stay on the screen: it counts only until the reference would have ended.
    due_end_s = times_s[firsts[-1]] + reference.times_s[-1] - reference.times_s[shown[-1]] + reference.frame_s
    end_s = min(times_s[-1] + recording.frame_s, due_end_s)
    own_s = np.diff(reference.times_s, append=reference.times_s[-1] + reference.frame_s)[shown[firsts]]
    extra = np.floor((np.diff(times_s[firsts], append=end_s) - own_s) / reference.frame_s + 0.1).clip(0)
    counted = times_s < end_s - recording.frame_s / 2
    counted[firsts[-1]] = True
    skipped = len(reference.frames) - len(firsts)
    return Alignment(span.start, shown[counted], times_s[counted], int(extra.sum()), int(np.sum(extra > 0)), skipped)
