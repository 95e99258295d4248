"""Tells ciphertext from coded sound or picture, by the first four bytes of payloads.

No codec's output is as even as a cipher's: it has a header, favours some codes, or changes slowly.
"""

import numpy as np

from ..files import Integers
from ..reader import Table

FEWEST_PACKETS = 24
"""Fewer than these may be plain and not show it."""

_HEAD_BYTES = 4
_STRETCH_PACKETS = 256
_CHANCE = 1e-6  # that one test takes ciphertext for plain
_BYTE_PAIRS = np.triu_indices(_HEAD_BYTES, 1)


def shows_structure(rows: Table) -> bool:
    """Whether the payloads of these packets in a row are surely not ciphertext."""
    heads = _heads(rows)
    count = len(heads)
    if count < 2:
        return False
    if _is_too_many(np.sum(heads[1:] == heads[:-1]), count - 1, 2.0**-32):
        return True
    octets = heads.astype(">u4").view(np.uint8).reshape(count, _HEAD_BYTES)
    bits = np.unpackbits(octets, axis=1)
    ones, changes = bits.sum(axis=0), (bits[1:] != bits[:-1]).sum(axis=0)
    segments = octets >> 4 & 7  # G.711's neighbouring samples are about equally large
    nibbles = np.bincount(np.concatenate([octets >> 4, octets & 15], axis=None), minlength=16)
    parities = bits[:, 18:24].sum(axis=1) + bits[:, 26] & 1  # G.729 guards its pitch with a parity bit
    return (
        _is_too_many(max(ones.max(), count - ones.min(), parities.sum()), count, 1 / 2)
        or _is_too_many(count - 1 - changes.min(), count - 1, 1 / 2)
        or _is_too_many(np.sum(segments[:, _BYTE_PAIRS[0]] == segments[:, _BYTE_PAIRS[1]], axis=0).max(), count, 1 / 8)
        or _is_too_many(np.sum(segments[:, 1:] == segments[:, :-1]), 3 * count, 1 / 8)
        or _is_too_many(np.bincount(octets[:, 0]).max(), count, 1 / 256)
        or _is_too_many(nibbles.max(), 8 * count, 1 / 16)
        or _is_too_many(8 * count - nibbles.min(), 8 * count, 15 / 16)
    )


def looks_random(rows: Table, stretch_packets: int = _STRETCH_PACKETS) -> bool:
    """Whether the start, the middle or the end of the packets is long enough to show structure, and has none."""
    return any(
        len(_heads(stretch)) >= FEWEST_PACKETS and not shows_structure(stretch)
        for stretch in stretches(rows, stretch_packets)
    )


def looks_plain(rows: Table) -> bool:
    """Whether the start, the middle and the end of the packets all show structure."""
    return all(map(shows_structure, stretches(rows, _STRETCH_PACKETS)))


def stretches(rows: Table, size: int = _STRETCH_PACKETS) -> list[Table]:
    """Samples of a stream, which may begin in the clear or end so."""
    last = max(len(rows) - size, 0)
    return [rows[start : start + size] for start in sorted({0, last // 2, last})]


def _heads(rows: Table) -> Integers:
    """A head of 0 says nothing, since a capture of headers alone has no other."""
    return rows["head"][(rows["size"] >= _HEAD_BYTES) & (rows["head"] != 0)]


def _is_too_many(hits: int, trials: int, chance: float) -> bool:
    """Whether so many hits are out of luck's reach, by Chernoff's bound."""
    share = int(hits) / trials
    if share <= chance:
        return False
    misses = (1 - share) * np.log((1 - share) / (1 - chance)) if share < 1 else 0.0
    return bool(trials * (share * np.log(share / chance) + misses) > -np.log(_CHANCE))
