"""Finds the places where a sender's timestamps leap or stand still, and takes them out.

Each shows as a step in the apparent delay. A network gives back what it holds, by delivering packets faster than they
were sent, and it cannot deliver earlier than its quickest packets show. A step that breaks either rule is the sender's.
"""

from dataclasses import dataclass

import numpy as np

from .discontinuities import Break, Discontinuity, Party
from .drift import Floats
from .evidence import LONGEST_PATH_S, ROUTE_CHANGE_S, Evidence, block_starts, in_words
from .files import Integers

_LEAST_S, _CALM_S = 0.01, 0.001
_GLANCE_PACKETS = 8
_NEAR_S, _FEWEST_NEAR = 3.0, 20
_FAR_S = 120.0  # long enough for a queue to drain, and too short for skew to matter
_LONGEST_QUEUE_S = 60.0
_RESTING_S, _GREATEST_SPREAD_S = 3, 0.04
_MOST_EDGES = 20_000


@dataclass(frozen=True)
class _Side:
    """The delay of the packets just before or after an edge."""

    floor_s: float
    wobble_s: float
    """How far the floors of the nearer and the farther half differ."""
    spread_s: float
    """How far the mean lies above the floor."""
    is_level: bool
    is_draining: bool


def _side(delays_s: Floats, arrivals_s: Floats, is_before: bool) -> _Side:
    half = len(delays_s) // 2
    if half < 2:
        return _Side(float(delays_s.min()), 0.0, 0.0, False, False)
    floors_s = float(delays_s[:half].min()), float(delays_s[half:].min())
    fall_s, span_s = floors_s[0] - floors_s[1], abs(float(arrivals_s[-1] - arrivals_s[0]))
    # On a calm link the nearest packets are witness enough, and nothing else has happened among them.
    nearest_s = np.sort(delays_s[-_GLANCE_PACKETS:] if is_before else delays_s[:_GLANCE_PACKETS])
    floor_s = float(nearest_s[0]) if nearest_s[-2] - nearest_s[0] < _CALM_S else min(floors_s)
    return _Side(
        floor_s,
        abs(fall_s),
        float(delays_s.mean()) - min(floors_s),
        abs(fall_s) < 0.02 + 0.02 * span_s,
        fall_s > span_s / 4,
    )


class _Edges:
    """The steps of a stream that may be the sender's. Edge `row` lies between that packet and the next."""

    def __init__(self, evidence: Evidence, is_rebased: Integers) -> None:
        self.evidence, self.is_rebased = evidence, is_rebased
        durations_s, spare_s = evidence.durations_s[:-1], evidence.spare_s
        self.rises_s = rises_s = np.diff(evidence.delays_s)
        markers = evidence.rows["marker"][1:]
        if evidence.is_audio:
            self.overlaps = (spare_s < -durations_s / 2) & ~(evidence.is_silence[:-1] & (evidence.steps_s > 0))
            # The marker says that speech resumes, yet the timestamps show no pause. Some senders mark every packet.
            self.hides_pause = markers & (spare_s < durations_s * (0.6 + evidence.missing)) & (markers.mean() < 0.2)
            least_fall_s = np.clip(spare_s / 2, _LEAST_S, ROUTE_CHANGE_S)
        else:  # the pictures of a video need not come in the order of their times, nor at an even pace
            self.overlaps, self.hides_pause = evidence.steps_s < -LONGEST_PATH_S, np.zeros(len(spare_s), bool)
            least_fall_s = np.full(len(spare_s), LONGEST_PATH_S)
        least_rise_s = np.where(self.overlaps | self.hides_pause, _LEAST_S, ROUTE_CHANGE_S)
        rows = np.flatnonzero(
            (rises_s > least_rise_s) | self.overlaps | (rises_s < -least_fall_s) & (spare_s > _LEAST_S)
        )
        lasting_s = self._glance(rows)
        is_up = (rises_s[rows] > 0) | self.overlaps[rows]
        lasts = np.where(is_up, lasting_s > least_rise_s[rows], lasting_s < -least_fall_s[rows])
        rows = rows[lasts | (np.abs(rises_s[rows]) > LONGEST_PATH_S)][:_MOST_EDGES]
        self.rows = np.union1d(rows, np.flatnonzero(is_rebased)[:_MOST_EDGES])
        self._clock_s = np.maximum.accumulate(evidence.arrivals_s)

    def _glance(self, rows: Integers) -> Floats:
        """The step of the least delay over a few packets, which passes over plain jitter at little cost."""
        delays_s, reach = self.evidence.delays_s, np.arange(_GLANCE_PACKETS)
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

    def side_before(self, delays_s: Floats, row: int, bound: int = 0) -> _Side:
        span = self.before(row, _NEAR_S, bound)
        return _side(delays_s[span], self.evidence.arrivals_s[span], is_before=True)

    def without_plain_jumps(self) -> Floats:
        """The delays with each step taken out that its surroundings alone show to be the sender's.

        A later jump would otherwise look like the network giving back an earlier one.
        """
        raw_s = self.evidence.delays_s
        is_marked = (self.overlaps | self.hides_pause | self.is_rebased)[self.rows]
        bounds = [0, *(self.rows[is_marked | (np.abs(self.rises_s[self.rows]) > ROUTE_CHANGE_S)] + 1), len(raw_s)]
        delays_s, total_s = raw_s.copy(), 0.0
        for first, row, stop in zip(bounds, np.subtract(bounds[1:], 1).tolist(), bounds[2:], strict=False):
            delays_s[row + 1 : stop] -= total_s
            before, near = self.side_before(delays_s, row, first), self.after(row, _NEAR_S, stop)
            after = _side(delays_s[near], self.evidence.arrivals_s[near], is_before=False)
            step_s = after.floor_s - before.floor_s
            if self.is_up(row):
                is_plain = self.overlaps[row] or (self.hides_pause[row] and after.is_level)
            else:
                is_sharp = -step_s > LONGEST_PATH_S or self.fits_the_audio(row, step_s, before, after)
                is_plain = (before.is_level and is_sharp) or self.comes_too_early(delays_s, row, before, after)
            if is_plain or self.is_rebased[row]:
                delays_s[row + 1 : stop] -= step_s
                total_s += step_s
        return delays_s

    def comes_too_early(self, past_s: Floats, row: int, before: _Side, after: _Side) -> bool:
        """Whether the packets after an edge are quicker than any route could make them."""
        evidence, far = self.evidence, self.before(row, _FAR_S)
        early_s = float(past_s[far].min()) - after.floor_s
        if early_s <= LONGEST_PATH_S or evidence.spare_s[row] < early_s - ROUTE_CHANGE_S:
            return False
        # A capture may begin in a backlog, and then has not seen the floor yet.
        has_history = np.ptp(evidence.arrivals_s[far]) > 1.5 * _NEAR_S
        if evidence.missing[row] and abs(self.unbroken_step_s(row) / evidence.steps_s[row] - 1) < 0.01:
            # The numbers bear the timestamps out. That is also how a full queue looks when it drops what it holds.
            knows_floor = has_history and before.is_level
        else:
            is_fresh_start = row < _GLANCE_PACKETS and after.is_level and not before.is_draining
            knows_floor = has_history or before.is_level or is_fresh_start
        return bool(knows_floor or early_s > _LONGEST_QUEUE_S)

    def unbroken_step_s(self, row: int) -> float:
        """The step if the sender went straight on."""
        return float(self.evidence.durations_s[row] * (1 + self.evidence.missing[row]))

    def fits_the_audio(self, row: int, step_s: float, before: _Side, after: _Side) -> bool:
        """Whether the packets come as if the sender had gone straight on, so that only the timestamp is odd."""
        tolerance_s = min(_LEAST_S / 2 + before.wobble_s + after.wobble_s, 0.05)
        wait_s = self.evidence.steps_s[row] + step_s
        return bool(
            min(abs(wait_s - self.unbroken_step_s(row)), abs(wait_s - self.evidence.durations_s[row])) < tolerance_s
        )


def mend_jumps(evidence: Evidence, is_rebased: Integers) -> tuple[Evidence, list[Discontinuity]]:
    """`is_rebased` marks the steps at which the clock rate changes, where the timestamps say nothing."""
    if np.ptp(evidence.delays_s) < _LEAST_S and not is_rebased.any():
        return evidence, []
    edges = _Edges(evidence, is_rebased)
    if not edges.rows.size:
        return evidence, []
    ahead_s, past_s, steps_s = edges.without_plain_jumps(), evidence.delays_s.copy(), evidence.steps_s.copy()
    found, total_s = [], 0.0
    for row, next_row in zip(edges.rows.tolist(), [*edges.rows[1:].tolist(), len(past_s)], strict=True):
        # The past has every jump so far taken out. The future is joined to it with this edge as it was captured.
        far = edges.after(row, _FAR_S)
        future_s = ahead_s[far] + (evidence.delays_s[row + 1] - total_s - ahead_s[row + 1])
        true_step_s = _senders_step_s(edges, row, past_s, future_s)
        if true_step_s is not None:
            if not is_rebased[row]:
                found.append(_jump(edges, row, true_step_s))
            total_s += true_step_s - steps_s[row]
            steps_s[row] = true_step_s
        past_s[row + 1 : next_row + 1] -= total_s
    return evidence.with_steps(steps_s), found


def _senders_step_s(edges: _Edges, row: int, past_s: Floats, future_s: Floats) -> float | None:
    """The sender's true time from this packet to the next, or None if the timestamps may be right."""
    evidence = edges.evidence
    near, far = edges.after(row, _NEAR_S), edges.before(row, _FAR_S)
    before = edges.side_before(past_s, row)
    after = _side(future_s[: near.stop - near.start], evidence.arrivals_s[near], is_before=False)
    step_s = after.floor_s - before.floor_s
    past_floor_s, future_floor_s = float(past_s[far].min()), float(future_s.min())
    fits = edges.fits_the_audio(row, step_s, before, after)
    if edges.is_rebased[row]:
        is_senders = True
    elif edges.overlaps[row]:
        is_senders = step_s > -evidence.spare_s[row] / 2
    elif edges.is_up(row):
        kept_s, queued_s = future_floor_s - before.floor_s, before.floor_s - past_floor_s
        is_hidden_pause = edges.hides_pause[row] and after.is_level and step_s > 2 * _LEAST_S + after.wobble_s
        is_kept = kept_s > LONGEST_PATH_S and queued_s < max(ROUTE_CHANGE_S, kept_s / 4)
        is_senders = is_hidden_pause or (is_kept and _settles(future_s, evidence.arrivals_s[row + 1 :], before))
    else:
        # With packets missing, a small step is a shorter route that lost those which were on the old one.
        is_exact = fits and not evidence.missing[row] and not evidence.is_silence[row]
        is_exact &= before.is_level and before.wobble_s + after.wobble_s < evidence.spare_s[row] / 4
        is_early = past_floor_s - after.floor_s > evidence.spare_s[row] / 2
        is_senders = (is_exact and is_early) or edges.comes_too_early(past_s, row, before, after)
    if not is_senders:
        return None
    if not fits and abs(future_floor_s - past_floor_s - step_s) > ROUTE_CHANGE_S:  # a queue stands on one side
        step_s = future_floor_s - past_floor_s
    wait_s, duration_s = float(evidence.steps_s[row] + step_s), float(evidence.durations_s[row])
    if not evidence.is_audio:
        return max(wait_s, 0)
    if fits:
        return min(edges.unbroken_step_s(row), duration_s, key=lambda straight_s: abs(straight_s - wait_s))
    # Most senders pause for whole packets. That is taken where the jitter cannot tell it from what was seen.
    whole_s = round(wait_s / max(duration_s, _CALM_S)) * duration_s
    doubt_s = min((before.wobble_s + after.wobble_s) * (3 + wait_s / _NEAR_S), duration_s / 4)
    return max(whole_s if abs(whole_s - wait_s) <= doubt_s else wait_s, duration_s)


def _settles(delays_s: Floats, arrivals_s: Floats, before: _Side) -> bool:
    """Whether the delay comes to rest at its least, as calm as it was before. A queue that stands is never calm."""
    seconds = np.maximum.accumulate(arrivals_s[: len(delays_s)])
    firsts = block_starts(seconds - seconds[0], 1.0)
    counts = np.diff(firsts, append=len(delays_s))
    means_s, floors_s = np.add.reduceat(delays_s, firsts) / counts, np.minimum.reduceat(delays_s, firsts)
    margin_s = _LEAST_S + 2 * min(before.spread_s, _GREATEST_SPREAD_S)
    is_at_rest = (floors_s < floors_s.min() + margin_s + 0.02) & (means_s - floors_s < margin_s)
    if len(firsts) <= _RESTING_S:
        is_paced = np.ptp(seconds) > 3 * np.ptp(delays_s)
        return len(delays_s) >= _GLANCE_PACKETS and bool(is_paced and is_at_rest.all())
    return bool(np.any(np.convolve(is_at_rest, np.ones(_RESTING_S), "valid") == _RESTING_S))


def _jump(edges: _Edges, row: int, true_step_s: float) -> Discontinuity:
    evidence = edges.evidence
    error_s = float(evidence.steps_s[row]) - true_step_s
    if error_s > 0:
        text = f"The timestamps jump {in_words(error_s)} ahead."
    elif edges.overlaps[row]:
        text = f"The timestamps jump {in_words(-error_s)} back."
    else:
        text = f"The timestamps stand still through a pause of {in_words(-error_s)}."
    return evidence.after(row, Break.TIMESTAMP_JUMP, Party.SENDER, abs(error_s), 0, text)
