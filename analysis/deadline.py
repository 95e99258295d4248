"""Finds a jitter buffer's deadline from which frames were heard.

A frame's slack is the time from its packet's arrival to the moment at which it sounds, or would have. The decoder, the
processing and the output take some of that time, so a packet is late if its slack is less than that delay behind the
buffer. An adaptive buffer moves its deadline, but the delay behind it stays.

One frame seldom proves anything: concealment can match well, and a decoder stays wrong for a while after a loss. So
each frame only gives odds of having been missed, and the delay behind the buffer is the slack that best divides the
frames that seem missed from those that seem heard.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .frame_match import FrameMatches
from .playout import Playout, delays_around
from .signal import FloatArray

Mask = NDArray[np.bool_]

TIE_S = 0.0002
"""A packet that comes just at the deadline is in time, and the delay heard is only this exact."""

_GRID_S = 0.00025
# A device that fetches audio in blocks, or at uneven times, has a deadline that is spread over some time.
_SPREADS_S = (0.0, 0.002, 0.004, 0.008, 0.012, 0.02, 0.028, 0.04, 0.056, 0.08, 0.112, 0.16)
_SPREAD_STEPS = 8
# These three are natural logarithms of likelihood ratios.
_PLAUSIBLE, _PRICE_OF_SPREAD, _PRICE_OF_NEGATIVE = 3.0, 4.0, 12.0

_MATCH_EDGES_DB = (0.01, 0.25, 0.6, 1.2, 2.0, 3.5, 6.0, 10.0, 15.0)
_IS_BACK = len(_MATCH_EDGES_DB) + 1
_RECOGNISABLE_DB, _POOR_DB, _RISE_DB, _SILENT_DB = 3.0, 6.0, 6.0, -25.0
# The share of missed frames in each grade, until the call's own missed frames say otherwise.
_USUALLY_MISSED = np.array([0.2, 0.24, 0.2, 0.14, 0.09, 0.07, 0.04, 0.016, 0.0035, 0.0005, 0.005])
_PRIOR_FRAMES = 20
_EARLIER_EDGES_DB = (1.5, 5.0, 12.0)
# The chance that the decoder's state is wrong: after a pause, and then after a match between each two of those edges.
_RECOVERING = np.array([0.25, 0.5, 0.2, 0.0, 0.0])


@dataclass(frozen=True)
class Deadline:
    """What a call shows of the deadline. Each range holds all that fits the call nearly as well as the best."""

    behind_range_s: tuple[float, float]
    """The delay behind the buffer. Where the deadline is spread, it counts from the middle."""
    spread_s: float
    """The time between the slack at which all packets are late, and that at which none is."""
    late_count: int
    """Of the packets with speech."""
    late_count_range: tuple[float, float]
    is_late: Mask
    """For each frame, whether its packet had speech and probably came too late to be played."""


@dataclass(frozen=True)
class _Fit:
    behind_s: float
    spread_s: float


def find_deadline(playout: Playout, arrivals_s: FloatArray, is_lost: Mask, before_s: float | None) -> Deadline | None:
    """Takes each 20 ms frame's network delay on the scale of the delays heard, with NaN where no packet came.

    `before_s` is the delay heard before the speech, if that is known. The result is None if no packet with speech
    came, or no speech was heard.
    """
    if (frames := playout.frames) is None:
        return None
    is_speech = ~np.isnan(frames.matches_db)
    came = is_speech & ~np.isnan(arrivals_s)
    if not came.any():
        return None
    # The two slacks differ where the delay changed next to the frame. If the packet came in between, the buffer may
    # have waited for it, or have given it up and grown afterwards.
    least_s, most_s = (slacks_s[came] for slacks_s in _slacks_s(playout, arrivals_s, before_s))
    may_have_waited = most_s - least_s > 0.001
    # No buffer is less than empty. Speech that is missing though its packets came at once has another cause.
    longest_s = max(float(np.quantile(playout.delays_s[playout.is_intact], 0.02) - np.nanmin(arrivals_s)), 0)
    if np.quantile(frames.matches_db[came], 0.95) < _RECOGNISABLE_DB:
        # Even the best frames match no better than concealment does, so every deadline fits.
        is_late = came.copy()
        is_late[came] = most_s < 0
        fewest = int(is_late.sum())
        return Deadline((0.0, longest_s), 0.0, fewest, (fewest, int(np.sum(least_s < longest_s))), is_late)
    grades = _grades(frames)
    settings = _settings(frames)

    heard = np.zeros(len(came))
    missed = (is_speech & is_lost).astype(float)
    heard[came] = least_s >= _rough_divide_s(least_s, frames.matches_db[came])
    for _ in range(3):  # a better deadline gives better odds, and those a better deadline
        odds = _odds_of_missed(grades, settings, heard, missed)[came]
        best, plausible = _fit(least_s, np.where(may_have_waited, (1 + odds) / 2, odds), longest_s)
        chances = _chances_of_late(best, least_s, most_s, odds)
        missed[came] = chances
        heard[came] = 1 - chances

    counts = [float(_chances_of_late(fit, least_s, most_s, odds).sum()) for fit in plausible]
    doubt = 2 * float(np.sqrt(np.sum(chances * (1 - chances))))
    count = float(chances.sum())
    behinds_s = [fit.behind_s for fit in plausible]
    return Deadline(
        behind_range_s=(min(behinds_s), max(behinds_s)),
        spread_s=best.spread_s,
        late_count=round(count),
        late_count_range=(max(min(*counts, count - doubt), 0), max(*counts, count + doubt)),
        is_late=came & (missed > 0.5),
    )


def _slacks_s(playout: Playout, arrivals_s: FloatArray, before_s: float | None) -> tuple[FloatArray, FloatArray]:
    """The least and the most that each frame may have had."""
    least_s, most_s = delays_around(playout)
    if before_s is not None:
        # A buffer may grow before any speech is heard. A packet that was the slowest yet may have met it unprepared.
        opening_s = arrivals_s[: playout.is_intact.argmax() // 2 + 1]
        slowest = np.flatnonzero(np.diff(np.fmax.accumulate(np.nan_to_num(opening_s)), prepend=0) > 0)
        least_s[slowest] = np.minimum(least_s[slowest], before_s)
    return least_s - arrivals_s + TIE_S, most_s - arrivals_s + TIE_S


def _grades(frames: FrameMatches) -> NDArray[np.intp]:
    """Each frame's grade of match. The last grade is for a poor match that is much louder than the frame before.

    Concealment does not grow louder, so that is mostly a decoder which has a packet again, but a wrong state.
    """
    rises_db = np.diff(frames.played_db, prepend=np.nan)
    is_back = (
        (rises_db > _RISE_DB) & (frames.matches_db < _POOR_DB) & (frames.played_db > frames.expected_db + _SILENT_DB)
    )
    return np.where(is_back, _IS_BACK, np.digitize(frames.matches_db, _MATCH_EDGES_DB))


def _settings(frames: FrameMatches) -> NDArray[np.intp]:
    """Groups the frames by what else decides their match: their level, and how well the frame before matched."""
    loudness = np.digitize(frames.expected_db, np.nanquantile(frames.expected_db, [0.15, 0.5]))
    earlier_db = np.concatenate([[np.nan], frames.matches_db[:-1]])
    earlier = np.where(np.isnan(earlier_db), 0, 1 + np.digitize(earlier_db, _EARLIER_EDGES_DB))
    return loudness * len(_RECOVERING) + earlier


def _rough_divide_s(slacks_s: FloatArray, matches_db: FloatArray) -> float:
    """The slack above which the matches are most clearly better than below. The frames above it were in time."""
    order = np.argsort(slacks_s)
    values = np.minimum(matches_db[order], 10)
    below = np.arange(1, len(values) + 1)
    contrasts = np.cumsum(values.mean() - values) / np.sqrt(below * (len(values) + 1 - below))
    return float(min(slacks_s[order[contrasts.argmax()]], np.quantile(slacks_s, 0.9)))


def _odds_of_missed(
    grades: NDArray[np.intp], settings: NDArray[np.intp], heard: FloatArray, missed: FloatArray
) -> FloatArray:
    """How much likelier each frame's grade of match is for a missed frame than for a heard one in its setting.

    Both are learnt from the call's other frames, by the weights `heard` and `missed`. So a device's noise, its
    processing and its own faults are not taken for lateness.
    """
    size = len(_USUALLY_MISSED)

    def share(groups: NDArray[np.intp], weights: FloatArray, prior: FloatArray, prior_frames: float) -> FloatArray:
        cells = groups * size + grades
        alike = np.bincount(cells, weights)[cells] - weights
        return (alike + prior_frames * prior) / (np.bincount(groups, weights)[groups] - weights + prior_frames)

    everywhere = np.zeros_like(settings)
    if_missed = share(everywhere, missed, _USUALLY_MISSED[grades], _PRIOR_FRAMES)
    if_heard = share(everywhere, heard, np.full(len(grades), 1 / size), 2)
    # After a missed frame, a decoder with state may match to any degree. Assume so, until the call shows otherwise.
    if_recovering = np.where(grades == _IS_BACK, 0.3, 0.7 / _IS_BACK)
    recovering = _RECOVERING[settings % len(_RECOVERING)]
    if_heard = share(settings, heard, recovering * if_recovering + (1 - recovering) * if_heard, _PRIOR_FRAMES)
    return np.clip(if_missed / if_heard, 0.002, 500)


def _fit(slacks_s: FloatArray, odds: FloatArray, longest_s: float) -> tuple[_Fit, list[_Fit]]:
    """The likeliest fit up to `longest_s`, and for each spread the first and last that are nearly as likely."""
    first = -round(_SPREADS_S[-1] / _GRID_S)
    behinds_s = np.arange(first, int(longest_s / _GRID_S) + 1) * _GRID_S
    places = np.clip(np.floor(slacks_s / _GRID_S).astype(int) - first + 1, 0, len(behinds_s))

    def gains_below(chance: float) -> FloatArray:
        """For each delay, the log likelihood gained if all frames with less slack have this chance of being late."""
        return np.cumsum(np.bincount(places, np.log1p(chance * (odds - 1)), len(behinds_s) + 1))

    # A spread is a flight of steps, and at each step the chance of being late rises by as much.
    rises = np.diff([gains_below(step / _SPREAD_STEPS) for step in range(_SPREAD_STEPS + 1)], axis=0)
    scores = np.zeros((len(_SPREADS_S), len(behinds_s)))
    for row, spread_s in zip(scores, _SPREADS_S, strict=True):
        for rise, offset_s in zip(rises, _steps_s(spread_s), strict=True):
            row += rise[np.clip(np.arange(len(row)) + round(offset_s / _GRID_S), 0, len(row))]
        # A packet cannot sound before it has come, but a bench's time base may be off.
        row[behinds_s < spread_s / 2] -= _PRICE_OF_NEGATIVE
        row[behinds_s + spread_s / 2 > longest_s] = -np.inf
    scores[1:] -= _PRICE_OF_SPREAD

    plausible = []
    for row, spread_s in zip(scores, _SPREADS_S, strict=True):
        if (near_s := behinds_s[row >= scores.max() - _PLAUSIBLE]).size:
            plausible += [_Fit(float(near_s[0]), spread_s), _Fit(float(near_s[-1]), spread_s)]
    best = int(scores.max(axis=1).argmax())
    tied_s = behinds_s[scores[best] >= scores.max() - 1e-9]
    return _Fit(float(tied_s[len(tied_s) // 2]), _SPREADS_S[best]), plausible


def _steps_s(spread_s: float) -> FloatArray:
    """Where a spread's steps lie around its middle, from the most slack to the least."""
    return spread_s * (0.5 - (np.arange(_SPREAD_STEPS) + 0.5) / _SPREAD_STEPS)


def _chances_of_late(fit: _Fit, least_s: FloatArray, most_s: FloatArray, odds: FloatArray) -> FloatArray:
    """For each frame, given the deadline and how the frame sounded."""
    steps_s = fit.behind_s + _steps_s(fit.spread_s)
    by_slack = np.mean(np.stack([least_s, most_s])[:, :, None] < steps_s, axis=(0, 2))
    return by_slack * odds / (by_slack * odds + (1 - by_slack))
