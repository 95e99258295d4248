"""Finds the places where a sender's timestamps leap or stand still, and takes them out.

Each shows as a step in the apparent delay. A network gives back what it holds, by delivering packets faster than they
were sent, and it cannot deliver earlier than its quickest packets show. A step that breaks either rule is the sender's.
"""

import numpy as np

from ..drift import Floats
from .discontinuities import Break, Cause, Discontinuity
from .edges import CALM_S, FAR_S, GLANCE_PACKETS, LEAST_STEP_S, NEAR_S, Edges, Side, side_of
from .evidence import LONGEST_PATH_S, ROUTE_CHANGE_S, Evidence, block_starts, in_words
from .gaps import OUTAGE_PACKETS

_RESTING_S = 3


def mend_jumps(evidence: Evidence) -> tuple[Evidence, list[Discontinuity]]:
    if np.ptp(evidence.delays_s) < LEAST_STEP_S and not evidence.is_untimed.any():
        return evidence, []
    edges = Edges(evidence)
    if not edges.rows.size:
        return evidence, []
    ahead_s, past_s, steps_s = edges.without_plain_jumps(), evidence.delays_s.copy(), evidence.steps_s.copy()
    least_ahead_s = np.minimum.accumulate(ahead_s[::-1])[::-1]
    found, total_s = [], 0.0
    for row, next_row in zip(edges.rows.tolist(), [*edges.rows[1:].tolist(), len(past_s)], strict=True):
        # The past has every jump so far taken out. The future is joined to it with this edge as it was captured.
        far = edges.after(row, FAR_S)
        joint_s = evidence.delays_s[row + 1] - total_s - ahead_s[row + 1]
        true_step_s = _senders_step_s(edges, row, past_s, ahead_s[far] + joint_s, least_ahead_s[row + 1] + joint_s)
        if true_step_s is not None:
            if not evidence.is_untimed[row]:
                found.append(_jump(edges, row, true_step_s))
            total_s += true_step_s - steps_s[row]
            steps_s[row] = true_step_s
        past_s[row + 1 : next_row + 1] -= total_s
    return evidence.with_steps(steps_s), found


def _senders_step_s(edges: Edges, row: int, past_s: Floats, future_s: Floats, least_ever_s: float) -> float | None:
    """The sender's true time from this packet to the next, or None if the timestamps may be right.

    `future_s` are the delays of the next minutes, and `least_ever_s` is the least up to the stream's end.
    """
    evidence = edges.evidence
    near, far = edges.after(row, NEAR_S), edges.before(row, FAR_S)
    before = edges.side_before(past_s, row)
    after = side_of(future_s[: near.stop - near.start], evidence.arrivals_s[near], is_before=False)
    step_s = after.floor_s - before.floor_s
    past_floor_s, future_floor_s = float(past_s[far].min()), float(future_s.min())
    fits = edges.fits_the_audio(row, step_s, before, after)
    if evidence.is_untimed[row]:
        is_senders = True
    elif edges.overlaps[row]:
        is_senders = step_s > -evidence.spare_s[row] / 2
    elif edges.is_up(row):
        kept_s, queued_s = future_floor_s - before.floor_s, before.floor_s - past_floor_s
        is_hidden_pause = edges.hides_pause[row] and after.is_level and step_s > 2 * LEAST_STEP_S + after.wobble_s
        is_kept = kept_s > LONGEST_PATH_S and least_ever_s - before.floor_s > kept_s / 2
        is_kept &= queued_s < max(ROUTE_CHANGE_S, kept_s / 4)
        if is_kept and not edges.hides_pause[row]:  # after an outage, even a satellite may be the new route
            is_calm = _settles(future_s, evidence.arrivals_s[row + 1 :], before)
            is_kept = is_calm and (evidence.missing[row] < OUTAGE_PACKETS or kept_s > 3 * LONGEST_PATH_S)
        is_senders = is_hidden_pause or is_kept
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
    whole_s = round(wait_s / max(duration_s, CALM_S)) * duration_s
    doubt_s = min((before.wobble_s + after.wobble_s) * (3 + wait_s / NEAR_S), duration_s / 4)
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
