"""Takes each of a stream's packets once, and tells the network's duplicates from the capture's own copies."""

from dataclasses import dataclass

import numpy as np

from ..files import Integers
from ..reader import Table
from .numbering import count_on

_MIRRORED_WITHIN_NS = 200_000


@dataclass(frozen=True)
class DistinctPackets:
    """A flow's packets once each, in the order of sending."""

    rows: Table
    sequences: Integers
    restarts: Integers
    """The rows after which the sender's numbers went back."""
    reordered: int
    duplicates: int
    capture_copies: int
    duplicates_ns: Integers
    """When each packet's first duplicate came, or -1."""

    @classmethod
    def of(cls, rows: Table) -> "DistinctPackets":
        sequences, anew = count_on(rows)
        if np.all(np.diff(sequences) > 0):
            return cls(rows, sequences, np.searchsorted(sequences, anew) - 1, 0, 0, 0, np.full(len(rows), -1))
        order = np.argsort(sequences, kind="stable")
        is_first = np.diff(sequences[order], prepend=-1) > 0
        packets = np.cumsum(is_first) - 1
        firsts, repeats, repeated = order[is_first], order[~is_first], packets[~is_first]
        is_duplicate = _are_duplicates(rows[repeats], rows[firsts[repeated]], repeated, len(firsts))
        arrival_order = sequences[np.sort(firsts)]
        duplicates_ns = np.full(len(firsts), -1)
        duplicates_ns[repeated[is_duplicate][::-1]] = rows["time_ns"][repeats[is_duplicate][::-1]]
        return cls(
            rows.take(firsts),
            sequences[firsts],
            np.searchsorted(sequences[firsts], anew) - 1,
            reordered=int(np.sum(arrival_order < np.maximum.accumulate(arrival_order))),
            duplicates=int(is_duplicate.sum()),
            capture_copies=int(np.sum(~is_duplicate)),
            duplicates_ns=duplicates_ns,
        )


def _are_duplicates(repeats: Table, originals: Table, packets: Integers, count: int) -> Integers:
    """A repeat is the network's if it was seen at the same point as the original, unless a mirror port made it."""
    is_duplicate = repeats["path"] == originals["path"]
    at_once = is_duplicate & (repeats["time_ns"] - originals["time_ns"] < _MIRRORED_WITHIN_NS)
    if len(np.unique(packets[at_once])) < 0.9 * count:
        return is_duplicate
    # Every packet shows this often, duplicates too.
    copies = int(np.median(np.bincount(packets[at_once]))) + 1
    seen = np.cumsum(is_duplicate)
    rank = seen - (seen - is_duplicate)[np.searchsorted(packets, packets)]
    return is_duplicate & (rank % copies == 0)
