"""Names what is left in a stream's delay once the sender's faults are out: stalls, and what nothing explains."""

import numpy as np

from .discontinuities import Break, Cause, Discontinuity
from .evidence import ROUTE_CHANGE_S, Evidence, block_starts, in_words, lowest_in_blocks
from .files import Integers

_SHORTEST_STALL_S = 0.1
_BLOCK_S = 2.0
_SKEW_IN_A_BLOCK_S = 0.005
_SETTLING_BLOCKS = 2


def stalls(evidence: Evidence) -> list[Discontinuity]:
    """The times when nothing came although packets were due, and these came later."""
    delays_s = evidence.delays_s
    if np.ptp(delays_s) < _SHORTEST_STALL_S:
        return []
    # A packet that others overtake is late on its own, and is no stall.
    soonest_s = np.minimum.accumulate(evidence.arrivals_s[::-1])[::-1]
    waits_s = np.diff(soonest_s) - evidence.steps_s
    floors_s = np.minimum.accumulate(delays_s[::-1])[::-1]
    # A link that always delivers in bursts, as with DRX, has stalled only when it takes much longer than usual.
    least_s = max(_SHORTEST_STALL_S, 2 * float(np.percentile(waits_s, 95))) - 1e-4
    is_given_back = delays_s[1:] - floors_s[1:] > waits_s / 2
    sent_s, found = np.maximum.accumulate(evidence.sent_s), []
    for row in np.flatnonzero((waits_s >= least_s) & is_given_back).tolist():
        length_s = float(waits_s[row])
        held = int(np.searchsorted(sent_s, sent_s[row + 1] + length_s - 1e-4)) - row - 1
        text = (
            f"Nothing comes for {in_words(length_s)}, and {held} {'packets are' if held > 1 else 'packet is'} held up."
        )
        found.append(evidence.after(row, Break.STALL, Cause.NETWORK, length_s, held, text))
    return found


def unexplained(evidence: Evidence) -> tuple[list[Discontinuity], Integers]:
    """Each lasting change of delay that is too large for a change of route, and the packets that have that delay."""
    delays_s, is_undecided = evidence.delays_s, np.zeros(len(evidence.rows), bool)
    if np.ptp(delays_s) <= ROUTE_CHANGE_S:
        return [], is_undecided
    lowest = lowest_in_blocks(delays_s, block_starts(np.maximum.accumulate(evidence.sent_s), _BLOCK_S))
    floors_s, found = delays_s[lowest], []
    least_s = ROUTE_CHANGE_S + 2 * float(np.median(np.abs(np.diff(delays_s))))  # jitter makes the floors uneven
    never_below_s = np.minimum.accumulate(floors_s[::-1])[::-1]
    for first, last in _runs(np.diff(never_below_s) > _SKEW_IN_A_BLOCK_S):
        if (size_s := float(never_below_s[last] - never_below_s[first])) > least_s:
            row = int(np.flatnonzero(delays_s < never_below_s[first] + size_s / 10)[-1])
            text = (
                f"The delay rises by {in_words(size_s)} and never comes back. It may be a longer route or a queue "
                "that outlasts the capture, or a sender that lost that time."
            )
            found.append(_undecided(evidence, row, size_s, len(delays_s) - row - 1, text))
            is_undecided[row + 1 :] = True
    least_yet_s = np.minimum.accumulate(floors_s)
    for first, last in _runs(np.diff(least_yet_s) < -_SKEW_IN_A_BLOCK_S):
        size_s = float(least_yet_s[first] - least_yet_s[last])
        # A quick fall right at the start is a backlog that the capture began in.
        if size_s > least_s and last > _SETTLING_BLOCKS:
            row = int(np.argmax(delays_s < least_yet_s[first] - size_s / 10)) - 1
            text = (
                f"The delay falls {in_words(size_s)} below all that came before. It may be a shorter route or a queue "
                "that stood when the capture began, or a sender whose timestamps ran ahead."
            )
            found.append(_undecided(evidence, row, size_s, row + 1, text))
            is_undecided[: row + 1] = True
    return found, is_undecided


def _undecided(evidence: Evidence, row: int, size_s: float, packets: int, text: str) -> Discontinuity:
    return evidence.after(row, Break.UNDECIDED, Cause.UNKNOWN, size_s, packets, text)


def _runs(is_moving: Integers) -> list[list[int]]:
    """For each run of steps that are true: the place before its first, and the place after its last."""
    bounds = np.flatnonzero(np.diff(is_moving, prepend=False, append=False))
    return [bounds[at : at + 2].tolist() for at in range(0, len(bounds), 2)]
