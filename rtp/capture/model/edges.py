"""The steps in a stream's apparent delay that its sender may have made, and what the packets around each show."""

from dataclasses import dataclass

import numpy as np

from ..drift import Floats
from ..files import Integers
from .evidence import LONGEST_PATH_S, ROUTE_CHANGE_S, Evidence

LEAST_STEP_S, CALM_S = 0.01, 0.001
GLANCE_PACKETS = 8
NEAR_S = 3.0
FAR_S = 120.0  # long enough for a queue to drain, and too short for skew to matter

_FEWEST_NEAR = 20
_LONGEST_DROPPED_S, _LONGEST_QUEUE_S = 10.0, 60.0
_LONGEST_UNSEEN_QUEUE_S = 3.0  # how far above the true floor an unsteady link may have been all along
_MOST_EDGES = 20_000


@dataclass(frozen=True)
class Side:
    """The delay of the packets just before or after an edge."""

    floor_s: float
    """The least."""
    wobble_s: float
    """How far the floors of the nearer and the farther half differ."""
    spread_s: float
    """How far above the floor jitter puts the mean. A queue that comes and goes counts for little in it."""
    is_level: bool
    """Whether they came at the pace at which they were sent."""
    is_draining: bool
    """Whether they came much faster."""


def side_of(delays_s: Floats, arrivals_s: Floats, is_before: bool) -> Side:
    half = len(delays_s) // 2
    if half < 2:
        return Side(float(delays_s.min()), 0.0, 0.0, False, False)
    floors_s = float(delays_s[:half].min()), float(delays_s[half:].min())
    fall_s, span_s = floors_s[0] - floors_s[1], abs(float(arrivals_s[-1] - arrivals_s[0]))
    # On a calm link the nearest packets are witness enough, and nothing else has happened among them.
    nearest_s = np.sort(delays_s[-GLANCE_PACKETS:] if is_before else delays_s[:GLANCE_PACKETS])
    floor_s = float(nearest_s[0]) if nearest_s[-2] - nearest_s[0] < CALM_S else min(floors_s)
    steps_s = np.diff(delays_s)
    jitter_s = float(np.median(np.abs(steps_s - np.median(steps_s))))
    spread_s = min(float(delays_s.mean()) - min(floors_s), 0.04 + 1.5 * jitter_s)
    return Side(floor_s, abs(fall_s), spread_s, abs(fall_s) < 0.02 + 0.02 * span_s + jitter_s, fall_s > span_s / 4)


class Edges:
    """The steps of a stream that may be the sender's. Edge `row` lies between that packet and the next.

    At an edge that `overlaps`, the timestamp does not move on by the packet's audio. One that `hides_pause` has the
    marker of a new talkspurt, yet its timestamps show no pause.
    """

    def __init__(self, evidence: Evidence) -> None:
        self.evidence = evidence
        durations_s, spare_s = evidence.durations_s[:-1], evidence.spare_s
        self.rises_s = rises_s = np.diff(evidence.delays_s)
        if evidence.is_audio:
            self.overlaps = (spare_s < -durations_s / 2) & evidence.is_stated[:-1] & ~evidence.is_silence[:-1]
            self.overlaps &= self.overlaps.mean() < 0.2  # else it is the lengths that are wrong
            self.overlaps |= evidence.steps_s <= 0
            self.hides_pause = evidence.resumes & (spare_s < durations_s * (0.6 + evidence.missing))
            least_fall_s = np.clip(spare_s / 2, LEAST_STEP_S, ROUTE_CHANGE_S)
        else:  # the pictures of a video need not come in the order of their times, nor at an even pace
            self.overlaps, self.hides_pause = evidence.steps_s < -LONGEST_PATH_S, np.zeros(len(spare_s), bool)
            least_fall_s = np.full(len(spare_s), LONGEST_PATH_S)
        least_rise_s = np.where(self.overlaps | self.hides_pause, LEAST_STEP_S, ROUTE_CHANGE_S)
        rows = np.flatnonzero(
            (rises_s > least_rise_s) | self.overlaps | (rises_s < -least_fall_s) & (spare_s > LEAST_STEP_S)
        )
        lasting_s = self._glance(rows)
        is_up = (rises_s[rows] > 0) | self.overlaps[rows]
        lasts = np.where(is_up, lasting_s > least_rise_s[rows], lasting_s < -least_fall_s[rows])
        rows = rows[lasts | (np.abs(rises_s[rows]) > LONGEST_PATH_S)][:_MOST_EDGES]
        self.rows = np.union1d(rows, np.flatnonzero(evidence.is_untimed)[:_MOST_EDGES])
        self._clock_s = np.maximum.accumulate(evidence.arrivals_s)

    def _glance(self, rows: Integers) -> Floats:
        """The step of the least delay over a few packets, which passes over plain jitter at little cost."""
        delays_s, reach = self.evidence.delays_s, np.arange(GLANCE_PACKETS)
        before_s = delays_s.take(rows[:, None] - reach, mode="clip").min(axis=1)
        return np.asarray(delays_s.take(rows[:, None] + 1 + reach, mode="clip").min(axis=1) - before_s)

    def is_up(self, row: int) -> bool:
        return bool(self.rises_s[row] > 0 or self.overlaps[row])

    def before(self, row: int, length_s: float, bound: int = 0) -> slice:
        first = int(self._clock_s.searchsorted(self._clock_s[row] - length_s))
        return slice(max(min(first, row + 1 - _FEWEST_NEAR), bound), row + 1)

    def after(self, row: int, length_s: float, bound: int | None = None) -> slice:
        stop = max(int(self._clock_s.searchsorted(self._clock_s[row + 1] + length_s)), row + 1 + _FEWEST_NEAR)
        return slice(row + 1, stop if bound is None else min(stop, bound))

    def side_before(self, delays_s: Floats, row: int, bound: int = 0) -> Side:
        span = self.before(row, NEAR_S, bound)
        return side_of(delays_s[span], self.evidence.arrivals_s[span], is_before=True)

    def without_plain_jumps(self) -> Floats:
        """The delays with each step taken out that its surroundings alone show to be the sender's.

        A later jump would otherwise look like the network giving back an earlier one.
        """
        raw_s = self.evidence.delays_s
        is_marked = (self.overlaps | self.hides_pause | self.evidence.is_untimed)[self.rows]
        bounds = [0, *(self.rows[is_marked | (np.abs(self.rises_s[self.rows]) > ROUTE_CHANGE_S)] + 1), len(raw_s)]
        delays_s, total_s = raw_s.copy(), 0.0
        for first, row, stop in zip(bounds, np.subtract(bounds[1:], 1).tolist(), bounds[2:], strict=False):
            delays_s[row + 1 : stop] -= total_s
            before, near = self.side_before(delays_s, row, first), self.after(row, NEAR_S, stop)
            after = side_of(delays_s[near], self.evidence.arrivals_s[near], is_before=False)
            step_s = after.floor_s - before.floor_s
            if self.is_up(row):
                is_plain = self.overlaps[row] or (self.hides_pause[row] and after.is_level)
            else:
                is_sharp = -step_s > LONGEST_PATH_S or self.fits_the_audio(row, step_s, before, after)
                is_plain = (before.is_level and is_sharp and not self.may_be_dropped(row)) or self.comes_too_early(
                    delays_s, row, before, after
                )
            if is_plain or self.evidence.is_untimed[row]:
                delays_s[row + 1 : stop] -= step_s
                total_s += step_s
        return delays_s

    def comes_too_early(self, past_s: Floats, row: int, before: Side, after: Side) -> bool:
        """Whether the packets after an edge are quicker than any route could make them."""
        evidence, far = self.evidence, self.before(row, FAR_S)
        # What drains after the edge is not the edge's doing.
        early_s = min(float(past_s[far].min()) - after.floor_s, float(evidence.spare_s[row]))
        is_steady = before.is_level or (after.is_level and not before.is_draining)
        if early_s <= (LONGEST_PATH_S if is_steady else _LONGEST_UNSEEN_QUEUE_S):
            return False
        # A capture may begin in a backlog, and then has not seen the floor yet.
        has_history = np.ptp(evidence.arrivals_s[far]) > 1.5 * NEAR_S
        if self.may_be_dropped(row):
            knows_floor = has_history and before.is_level and early_s > _LONGEST_DROPPED_S
        else:
            is_fresh_start = row < GLANCE_PACKETS and is_steady
            knows_floor = has_history or before.is_level or is_fresh_start
        return bool(knows_floor or early_s > _LONGEST_QUEUE_S)

    def may_be_dropped(self, row: int) -> bool:
        """Whether missing packets fill most of the step. That is how a full queue looks when it drops what it holds."""
        return bool(self.evidence.missing[row] and 0.5 < self.unbroken_step_s(row) / self.evidence.steps_s[row] < 1.01)

    def unbroken_step_s(self, row: int) -> float:
        """The step if the sender went straight on."""
        return float(self.evidence.durations_s[row] * (1 + self.evidence.missing[row]))

    def fits_the_audio(self, row: int, step_s: float, before: Side, after: Side) -> bool:
        """Whether the packets come as if the sender had gone straight on, so that only the timestamp is odd."""
        tolerance_s = min(LEAST_STEP_S / 2 + before.wobble_s + after.wobble_s, 0.05)
        wait_s = self.evidence.steps_s[row] + step_s
        return bool(
            min(abs(wait_s - self.unbroken_step_s(row)), abs(wait_s - self.evidence.durations_s[row])) < tolerance_s
        )
