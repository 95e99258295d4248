"""Finds the places where a sender's timestamps leap or stand still, and takes them out.

Each shows as a step in the apparent delay. A network gives back what it holds, by delivering packets faster than they
were sent, and it cannot deliver earlier than its quickest packets show. A step that breaks either rule is the sender's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..drift import Floats, block_starts
from .discontinuities import Break, Cause, Discontinuity
from .edges import CALM_S, FAR_S, GLANCE_PACKETS, LEAST_STEP_S, NEAR_S, Edges, Side, side_of
from .evidence import LONGEST_PATH_S, ROUTE_CHANGE_S, Evidence, in_words, least_from_each_on
from .gaps import OUTAGE_PACKETS

_RESTING_S = 3


def mend_jumps(evidence: Evidence) -> tuple[Evidence, list[Discontinuity]]:
    if np.ptp(evidence.delays_s) < LEAST_STEP_S and not evidence.is_untimed.any():
        return evidence, []
    edges = Edges(evidence)
    if not edges.rows.size:
        return evidence, []
    ahead_s, past_s, steps_s = edges.without_plain_jumps(), evidence.delays_s.copy(), evidence.steps_s.copy()
    least_ahead_s = least_from_each_on(ahead_s)
    found, total_s = [], 0.0
    for row, next_row in zip(edges.rows.tolist(), [*edges.rows[1:].tolist(), len(past_s)], strict=True):
        # The past has every jump so far taken out. The future is joined to it with this edge as it was captured.
        far = edges.after(row, FAR_S)
        joint_s = evidence.delays_s[row + 1] - total_s - ahead_s[row + 1]
        around = _Surroundings(edges, row, past_s, ahead_s[far] + joint_s, least_ahead_s[row + 1] + joint_s)
        if around.is_senders():
            true_step_s = around.true_step_s()
            if not evidence.is_untimed[row]:
                found.append(_jump(edges, row, true_step_s))
            total_s += true_step_s - steps_s[row]
            steps_s[row] = true_step_s
        past_s[row + 1 : next_row + 1] -= total_s
    return evidence.with_steps(steps_s), found


@dataclass(frozen=True)
class _Surroundings:
    """The delays on both sides of one edge, with the sender's other jumps taken out."""

    edges: Edges
    row: int
    past_s: Floats
    future_s: Floats
    """Those of the next minutes."""
    least_ever_s: float
    """The least from here to the stream's end."""

    @cached_property
    def before(self) -> Side:
        return self.edges.side_before(self.past_s, self.row)

    @cached_property
    def after(self) -> Side:
        near = self.edges.after(self.row, NEAR_S)
        return side_of(self.future_s[: near.stop - near.start], self.edges.evidence.arrivals_s[near], is_before=False)

    @cached_property
    def past_floor_s(self) -> float:
        return float(self.past_s[self.edges.before(self.row, FAR_S)].min())

    @property
    def step_s(self) -> float:
        return self.after.floor_s - self.before.floor_s

    @property
    def goes_straight_on(self) -> bool:
        return self.edges.fits_the_audio(self.row, self.step_s, self.before, self.after)

    def is_senders(self) -> bool:
        edges, row = self.edges, self.row
        if edges.evidence.is_untimed[row]:
            return True
        if edges.overlaps[row]:
            return bool(self.step_s > -edges.evidence.spare_s[row] / 2)
        if edges.is_up(row):
            return self._is_hidden_pause() or self._is_never_given_back()
        return self._is_plain_leap() or edges.comes_too_early(self.past_s, row, self.before, self.after)

    def _is_hidden_pause(self) -> bool:
        is_clear = self.after.is_level and self.step_s > 2 * LEAST_STEP_S + self.after.wobble_s
        return bool(self.edges.hides_pause[self.row] and is_clear)

    def _is_never_given_back(self) -> bool:
        evidence, floor_s = self.edges.evidence, self.before.floor_s
        kept_s = float(self.future_s.min()) - floor_s
        if kept_s <= LONGEST_PATH_S or self.least_ever_s - floor_s <= kept_s / 2:
            return False
        if floor_s - self.past_floor_s >= max(ROUTE_CHANGE_S, kept_s / 4):
            return False  # a queue was building already
        if self.edges.hides_pause[self.row]:
            return True
        if evidence.missing[self.row] >= OUTAGE_PACKETS and kept_s <= 3 * LONGEST_PATH_S:
            return False  # after an outage, even a satellite may be the new route
        return _settles(self.future_s, evidence.arrivals_s[self.row + 1 :], self.before)

    def _is_plain_leap(self) -> bool:
        """Whether the packets keep their pace across a gap in the timestamps, however small."""
        evidence, row = self.edges.evidence, self.row
        # With packets missing, a small step is a shorter route that lost those which were on the old one.
        if evidence.missing[row] or evidence.is_silence[row] or not self.goes_straight_on:
            return False
        is_clear = self.before.is_level and self.before.wobble_s + self.after.wobble_s < evidence.spare_s[row] / 4
        return bool(is_clear and self.past_floor_s - self.after.floor_s > evidence.spare_s[row] / 2)

    def true_step_s(self) -> float:
        """The sender's time from this packet to the next, as the arrivals show it."""
        evidence, step_s = self.edges.evidence, self.step_s
        far_step_s = float(self.future_s.min()) - self.past_floor_s
        if not self.goes_straight_on and abs(far_step_s - step_s) > ROUTE_CHANGE_S:  # a queue stands on one side
            step_s = far_step_s
        wait_s, duration_s = float(evidence.steps_s[self.row] + step_s), float(evidence.durations_s[self.row])
        if not evidence.is_audio:
            return max(wait_s, 0)
        if self.goes_straight_on:
            return min(self.edges.unbroken_step_s(self.row), duration_s, key=lambda each_s: abs(each_s - wait_s))
        # Most senders pause for whole packets. That is taken where the jitter cannot tell it from what was seen.
        whole_s = round(wait_s / max(duration_s, CALM_S)) * duration_s
        doubt_s = min((self.before.wobble_s + self.after.wobble_s) * (3 + wait_s / NEAR_S), duration_s / 4)
        return max(whole_s if abs(whole_s - wait_s) <= doubt_s else wait_s, duration_s)


def _settles(delays_s: Floats, arrivals_s: Floats, before: Side) -> bool:
    """Whether the delay comes to rest at its least, as calm as it was before. A queue that stands is never calm."""
    seconds = np.maximum.accumulate(arrivals_s[: len(delays_s)])
    firsts = block_starts(seconds - seconds[0], 1.0)
    counts = np.diff(firsts, append=len(delays_s))
    means_s, floors_s = np.add.reduceat(delays_s, firsts) / counts, np.minimum.reduceat(delays_s, firsts)
    margin_s = LEAST_STEP_S + 2 * before.spread_s
    is_at_rest = (floors_s < floors_s.min() + margin_s + 0.02) & (means_s - floors_s < margin_s)
    if len(firsts) <= _RESTING_S:
        is_paced = np.ptp(seconds) > 3 * np.ptp(delays_s)
        return len(delays_s) >= GLANCE_PACKETS and bool(is_paced and is_at_rest.all())
    return bool(np.any(np.convolve(is_at_rest, np.ones(_RESTING_S), "valid") == _RESTING_S))


def _jump(edges: Edges, row: int, true_step_s: float) -> Discontinuity:
    evidence = edges.evidence
    error_s = float(evidence.steps_s[row]) - true_step_s
    if error_s > 0:
        text = f"The timestamps jump {in_words(error_s)} ahead."
    elif edges.overlaps[row]:
        text = f"The timestamps jump {in_words(-error_s)} back."
    else:
        text = f"The timestamps stand still through a pause of {in_words(-error_s)}."
    return evidence.after(row, Break.TIMESTAMP_JUMP, Cause.SENDER, abs(error_s), 0, text)
