"""Names what is left in a stream's delay once the sender's faults are out: stalls, and what nothing explains."""

import numpy as np

from ..drift import Floats, block_starts, find_drift
from ..files import Integers
from .discontinuities import Break, Cause, Discontinuity
from .evidence import ROUTE_CHANGE_S, Evidence, in_words, least_from_each_on

_SHORTEST_STALL_S = 0.1
_BLOCK_S = 2.0
_STILL_S = 0.005
_SETTLING_BLOCKS = 2


def stalls(evidence: Evidence) -> list[Discontinuity]:
    """The times when nothing came although packets were due, and these came later."""
    delays_s = evidence.delays_s
    if np.ptp(delays_s) < _SHORTEST_STALL_S:
        return []
    # A packet that others overtake is late on its own, and is no stall.
    soonest_s = least_from_each_on(evidence.arrivals_s)
    waits_s = np.diff(soonest_s) - evidence.steps_s
    if waits_s.max() < _SHORTEST_STALL_S - 1e-4:
        return []
    floors_s = least_from_each_on(delays_s)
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
    """The lasting changes of delay that are too large for a change of route, and the packets that have that delay."""
    delays_s, is_undecided = evidence.delays_s, np.zeros(len(evidence.rows), bool)
    if np.ptp(delays_s) <= ROUTE_CHANGE_S:
        return [], is_undecided
    sent_s = np.maximum.accumulate(evidence.sent_s)
    firsts = block_starts(sent_s, _BLOCK_S)
    floors_s = np.minimum.reduceat(delays_s, firsts)
    # A quick fall right at the start is a backlog that the capture began in.
    if max(floors_s[-1], floors_s[: _SETTLING_BLOCKS + 1].min()) - floors_s.min() <= ROUTE_CHANGE_S:
        return [], is_undecided
    delays_s = delays_s - find_drift(sent_s, delays_s).sure_slope * sent_s
    floors_s, found = np.minimum.reduceat(delays_s, firsts), []
    least_s = ROUTE_CHANGE_S + 2 * float(np.median(np.abs(np.diff(delays_s))))  # jitter makes the floors uneven
    for from_s, size_s in _large_rises(least_from_each_on(floors_s), least_s):
        row = int(np.flatnonzero(delays_s < from_s + size_s / 10)[-1])
        text = (
            f"The delay rises by {in_words(size_s)} and never comes back. It may be a longer route or a queue "
            "that outlasts the capture, or a sender that lost that time."
        )
        found.append(evidence.after(row, Break.UNDECIDED, Cause.UNKNOWN, size_s, len(delays_s) - row - 1, text))
        is_undecided[row + 1 :] = True
    for from_s, size_s in _large_rises(-np.minimum.accumulate(floors_s)[_SETTLING_BLOCKS:], least_s):
        row = int(np.argmax(-delays_s > from_s + size_s / 10)) - 1
        text = (
            f"The delay falls {in_words(size_s)} below all that came before. It may be a shorter route or a queue "
            "that stood when the capture began, or a sender whose timestamps ran ahead."
        )
        found.append(evidence.after(row, Break.UNDECIDED, Cause.UNKNOWN, size_s, row + 1, text))
        is_undecided[: row + 1] = True
    return found, is_undecided


def _large_rises(levels_s: Floats, least_s: float) -> list[tuple[float, float]]:
    """The start and size of each large rise of levels that never fall, or else of all the small ones together."""
    bounds = np.flatnonzero(np.diff(np.diff(levels_s) > _STILL_S, prepend=False, append=False))
    starts_s, sizes_s = levels_s[bounds[::2]], levels_s[bounds[1::2]] - levels_s[bounds[::2]]
    rises = [
        (start_s, size_s)
        for start_s, size_s in zip(starts_s.tolist(), sizes_s.tolist(), strict=True)
        if size_s > least_s
    ]
    if not rises and len(levels_s) and levels_s[-1] - levels_s[0] > least_s:
        return [(float(levels_s[0]), float(levels_s[-1] - levels_s[0]))]
    return rises
