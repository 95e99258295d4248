"""Puts a stream's packets into the order in which they were sent, also where the sender numbered them anew.

A packet whose number is not above all before it is late, or a duplicate, or the sender has gone back. A network
changes no header, and does not repeat a stream while the original stands still. That tells the three apart.
A leap forward leaves the order as it is, so `gaps.py` judges it, once the time between the packets is known.
"""

from dataclasses import dataclass

import numpy as np

from ...wrap import SEQUENCE_BITS, TIMESTAMP_BITS, wrapped_steps
from ..files import Integers
from ..reader import Table

_GREATEST_MISORDER = 100  # RFC 3550 A.1
_GREATEST_OVERTAKING, _GREATEST_LATENESS_TICKS = 1000, 1_000_000  # about 20 s of audio
_QUICKEST_PACE_NS = 7_000_000
# So many packets in a row must go on from a step back. Fewer will do if they begin with the stream's first number.
_LASTING_PACKETS, _FEWEST_REPLAYED = 25, 5
_MIXED_PACKETS = 30  # how far jitter may mix the packets of two numberings
_FIRST_LOOK, _MOST_RESTARTS = 4096, 10_000


@dataclass(frozen=True)
class _Arrivals:
    """Packets in the order of their arrival, with both counters unwrapped."""

    numbers: Integers
    ticks: Integers
    times_ns: Integers

    def take(self, places: Integers) -> "_Arrivals":
        return _Arrivals(self.numbers[places], self.ticks[places], self.times_ns[places])


def count_on(rows: Table) -> tuple[Integers, list[int]]:
    """Each row's number from 0, counted on through every restart; and the number that follows each restart."""
    steps = wrapped_steps(rows["sequence"], SEQUENCE_BITS)
    numbers = np.concatenate([[0], np.cumsum(steps)])
    if steps.min(initial=1) > 0:
        return numbers, []
    tick_steps = wrapped_steps(rows["timestamp"], TIMESTAMP_BITS)
    if np.array_equal(np.sign(steps), np.sign(tick_steps)) and _is_only_shuffled(numbers, steps):
        return numbers - numbers.min(), []
    ticks = np.concatenate([[0], np.cumsum(tick_steps)])
    packets, order = _Arrivals(numbers, ticks, rows["time_ns"]), np.arange(len(rows))
    counted, firsts = np.empty_like(numbers), list[int]()
    start, number = 0, 0
    while start < len(order):
        rest = order[start:]
        own = rest[: _sort_out_first_numbering(packets, rest)] if len(firsts) < _MOST_RESTARTS else rest
        firsts.append(number)
        counted[own] = numbers[own] - numbers[own].min() + number
        start, number = start + len(own), int(counted[own].max()) + 1
    return counted, firsts[1:]


def _is_only_shuffled(numbers: Integers, steps: Integers) -> bool:
    """A quick look for the usual case: no number goes far back, and too few come twice for a replay."""
    if steps.min() <= -_GREATEST_MISORDER or np.ptp(numbers) > 2 * len(numbers):
        return False
    repeats = len(numbers) - np.count_nonzero(np.bincount(numbers - numbers.min())) - np.sum(steps == 0)
    return bool(repeats < _FEWEST_REPLAYED or steps.min() > 1 - _FEWEST_REPLAYED)


def _sort_out_first_numbering(packets: _Arrivals, places: Integers) -> int:
    """Moves the places of the first numbering's packets to the front of `places`, and gives their count."""
    size = _FIRST_LOOK
    while True:  # looks ever further, so that a stream with many restarts is not read to its end for each
        seen, is_all = packets.take(places[:size]), size >= len(places)
        at = _first_of_new_numbering(seen, is_all)
        if at is not None and (is_all or at + _MIXED_PACKETS < size):
            break
        if is_all:
            return len(places)
        size *= 8
    near, is_new = _new_among_neighbours(seen, at)
    places[near] = places[near][np.argsort(is_new, kind="stable")]
    return int(near.start + np.sum(~is_new))


def _first_of_new_numbering(packets: _Arrivals, is_all: bool) -> int | None:
    """The first packet that cannot share the numbering of those before it. `is_all` says that no more follow."""
    numbers, ticks = packets.numbers, packets.ticks
    highest, lowest = np.maximum.accumulate(numbers), np.minimum.accumulate(numbers)
    is_behind = np.concatenate([[False], numbers[1:] <= highest[:-1]])
    behind = np.flatnonzero(is_behind)
    if not behind.size:
        return None
    _, firsts, which = np.unique(numbers, return_index=True, return_inverse=True)
    originals = firsts[which]
    ahead = np.flatnonzero(~is_behind)
    leaders = ahead[np.searchsorted(ahead, behind) - 1]
    below = lowest[behind - 1] - numbers[behind]
    clashes = behind[
        (ticks[behind] != ticks[originals[behind]])  # a number that another packet has
        | (below > _GREATEST_OVERTAKING)
        | ((below > 0) & (ticks[behind] > ticks[leaders]))
        | ((below > _GREATEST_MISORDER) & (ticks[leaders] - ticks[behind] > _GREATEST_LATENESS_TICKS))
    ]
    first_clash = int(clashes[0]) if clashes.size else None

    starts = behind[(numbers[behind - 1] - numbers[behind] >= _FEWEST_REPLAYED - 1)]
    stops = np.append(ahead, len(numbers))[np.searchsorted(ahead, starts)]
    needed = np.where(numbers[starts] == lowest[starts], _FEWEST_REPLAYED, _LASTING_PACKETS)
    # Where more packets follow, a stretch that runs up to the last one here may not have shown what it is.
    needed[(stops == len(numbers)) & (not is_all)] = 4 * _LASTING_PACKETS
    lasting = (stops - starts >= needed) & (starts < (first_clash or len(numbers)))
    judged_to = 0
    for start, stop in zip(starts[lasting].tolist(), stops[lasting].tolist(), strict=True):
        if start >= judged_to and _goes_on_from_there(packets, originals, start, stop):
            return start
        judged_to = stop
    return first_clash


def _goes_on_from_there(packets: _Arrivals, originals: Integers, start: int, stop: int) -> bool:
    """Whether a stretch of packets that are all behind is the sender's, rather than late or repeated by the network."""
    numbers, ticks, times_ns = packets.numbers, packets.ticks, packets.times_ns
    leader, own = int(numbers[:start].argmax()), np.arange(start, stop)
    repeats = own[originals[own] < start]
    if ticks[start] > ticks[leader]:
        return bool(numbers[leader] - numbers[start] > _GREATEST_MISORDER)  # one packet had a stray number
    if stop < len(numbers):
        ns_per_tick = np.ptp(times_ns[own]) / max(np.ptp(ticks[own]), 1)
        late_ns = times_ns[[start, stop]] - times_ns[leader] - ns_per_tick * (ticks[[start, stop]] - ticks[leader])
        if late_ns[1] < late_ns[0] / 2:
            return False  # the stream goes on in time after them, so they took none of the sender's
    if len(repeats) < _FEWEST_REPLAYED:
        is_paced = np.ptp(times_ns[own]) > _QUICKEST_PACE_NS * len(own)
        return bool(is_paced and numbers[leader] - numbers[start] > _GREATEST_OVERTAKING / 2)
    if np.ptp(times_ns[repeats]) < 0.7 * np.ptp(times_ns[originals[repeats]]):
        return False  # they came in a burst
    # A second path, or a second point of capture, has been repeating packets with the same lag all along.
    lags_ns = times_ns[:stop] - times_ns[originals[:stop]]
    lag_ns = np.median(lags_ns[repeats])
    return bool(np.sum(np.abs(lags_ns[:start] - lag_ns) <= lag_ns / 4) < _LASTING_PACKETS)


def _new_among_neighbours(packets: _Arrivals, at: int) -> tuple[slice, Integers]:
    """The packets that came around the one that showed a restart, and which of them have the new numbering.

    In the order of their timestamps they fall into two groups, with a step of the numbers between them.
    """
    leader = int(packets.numbers[:at].argmax())
    back = int(packets.numbers[leader] - packets.numbers[at])
    went_back_in_time = packets.ticks[at] < packets.ticks[leader]
    # A replay soon reaches the numbers at which the last play ended.
    reach = min(_MIXED_PACKETS, back // 3) if went_back_in_time and back >= _FEWEST_REPLAYED else _MIXED_PACKETS
    near = slice(max(at - reach, 0), min(at + reach + 1, len(packets.numbers)))
    numbers, ticks = packets.numbers[near], packets.ticks[near]
    order = np.lexsort((numbers, ticks))
    steps = np.diff(numbers[order])
    oddness = np.where(steps > 0, (steps - 1) * went_back_in_time, (1 - steps) * (np.diff(ticks[order]) > 0))
    is_new = np.argsort(order) > oddness.argmax()
    came_after = np.arange(near.start, near.stop) >= at
    if np.flatnonzero(is_new).mean() < np.flatnonzero(~is_new).mean():
        is_new = ~is_new
    return near, is_new if oddness.max() > 0 and np.mean(is_new == came_after) > 0.6 else came_after
