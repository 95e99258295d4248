"""Sorts a capture's packets into streams, each with its packets in order and on one time line."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from ..sdp import Format
from ..wrap import SEQUENCE_BITS, TIMESTAMP_BITS, wrapped_steps
from .drift import Floats
from .files import Integers
from .formats import EVENTS, Identity, durations_and_silence, identify
from .reader import Capture, Endpoint, Table

_GREATEST_DROPOUT, _GREATEST_MISORDER = 3000, 100  # RFC 3550 A.1
_MIRRORED_WITHIN_NS = 200_000
_LARGEST_TIME_JUMP_S = 20.0


@dataclass(frozen=True)
class Timeline:
    """A stream's packets of sound or picture, in sequence order. Times count from the first of them."""

    rows: Table
    numbers: Integers
    """Their places among all the stream's packets."""
    media_s: Floats
    arrivals_s: Floats
    durations_s: Floats
    is_silence: Integers
    duplicate_arrivals_s: Floats
    """NaN for a packet that came once."""
    missing_after: Integers
    """How many packets were lost between each and the next."""


@dataclass(frozen=True)
class Stream:
    """`rows` has each packet once, in sequence order. Its `sequences` are unwrapped, and count from the lowest."""

    source: Endpoint
    destination: Endpoint
    ssrc: int
    identity: Identity
    rows: Table
    sequences: Integers
    reordered: int
    duplicates: int
    capture_copies: int
    timeline: Timeline | None
    """None where the clock rate is unknown, or the stream holds only telephone events."""
    notes: list[str]

    @property
    def clock_rate(self) -> int:
        """That of the commonest payload type that has one."""
        counts = np.bincount(self.rows["type"])
        formats = sorted(self.identity.formats.items(), key=lambda item: (item[1].name == EVENTS, -counts[item[0]]))
        return formats[0][1].clock_rate


def find_streams(capture: Capture, told: Mapping[int | None, Format]) -> Iterator[Stream]:
    """The streams in the order of their first packets. `told` is the user's word on payload types."""
    media_by_port = defaultdict(list)
    for entry in capture.media:
        media_by_port[entry[1].port].append(entry)
    for (source, destination, ssrc), rows in sorted(capture.streams.items(), key=lambda item: item[1]["time_ns"][0]):
        media = media_by_port[destination[1]] + media_by_port[source[1]]
        if not _counts_like_rtp(rows, is_announced=bool(media)):
            continue
        notes: list[str] = []
        sequences = _unwrap_sequences(rows, notes)
        order = np.argsort(sequences, kind="stable")
        is_first = np.diff(sequences[order], prepend=-1) > 0
        packets = np.cumsum(is_first) - 1
        firsts, repeats, repeated = order[is_first], order[~is_first], packets[~is_first]
        is_duplicate = _are_duplicates(rows[repeats], rows[firsts[repeated]], repeated, len(firsts))
        arrival_order = sequences[np.sort(firsts)]
        distinct = rows.take(firsts)
        identity = identify(distinct, source, destination, media, told)
        duplicates_ns = np.full(len(firsts), -1)
        duplicates_ns[repeated[is_duplicate][::-1]] = rows["time_ns"][repeats[is_duplicate][::-1]]
        yield Stream(
            source,
            destination,
            ssrc,
            identity,
            distinct,
            sequences[firsts],
            reordered=int(np.sum(arrival_order < np.maximum.accumulate(arrival_order))),
            duplicates=int(is_duplicate.sum()),
            capture_copies=int(np.sum(~is_duplicate)),
            timeline=_timeline(distinct, sequences[firsts], duplicates_ns, identity, notes),
            notes=identity.notes + notes,
        )


def _counts_like_rtp(rows: Table, is_announced: bool) -> bool:
    """Other protocols pass for RTP in one packet, but do not count up as it does."""
    steps = wrapped_steps(rows["sequence"][:2000], SEQUENCE_BITS)
    steps = steps[steps != 0]
    is_enough = len(steps) >= 2 or (len(steps) == 1 and (is_announced or steps[0] == 1))
    return is_enough and bool(np.mean(np.abs(steps) <= 50) > 0.6) and len(set(rows["type"][:2000].tolist())) <= 8


def _unwrap_sequences(rows: Table, notes: list[str]) -> Integers:
    """A jump that the timestamps or the arrival times do not bear out is a sender that started counting anew."""
    steps = wrapped_steps(rows["sequence"], SEQUENCE_BITS)
    far = np.flatnonzero((steps > _GREATEST_DROPOUT) | (steps < -_GREATEST_MISORDER))
    if far.size:
        ticks, waits_s = wrapped_steps(rows["timestamp"], TIMESTAMP_BITS), np.diff(rows["time_ns"]) / 1e9
        usual_ticks = max(float(np.mean(np.abs(ticks[steps == 1]).clip(0, 48000))) if np.any(steps == 1) else 0, 1)
        ratios = ticks[far] / steps[far] / usual_ticks
        borne_out = (ratios > 0.2) & (ratios < 20) & ((steps[far] < _GREATEST_DROPOUT) | (waits_s[far] > 1))
        steps[far[~borne_out]] = 1
        if not borne_out.all():
            notes.append(f"The sequence numbers start anew {np.sum(~borne_out)} times, which is not counted as loss.")
    sequences = np.concatenate([[0], np.cumsum(steps)])
    return sequences - sequences.min()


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


def _timeline(
    rows: Table, sequences: Integers, duplicates_ns: Integers, identity: Identity, notes: list[str]
) -> Timeline | None:
    rates = np.zeros(128)
    for number, payload_format in identity.formats.items():
        rates[number] = 0 if payload_format.name == EVENTS else payload_format.clock_rate
    numbers = np.flatnonzero(rates[rows["type"]])
    if not numbers.size:
        return None
    rows = rows.take(numbers)
    rate, arrivals_s = rates[rows["type"]], (rows["time_ns"] - rows["time_ns"][0]) / 1e9
    ticks, is_silence = durations_and_silence(rows, identity)
    steps, waits_s = wrapped_steps(rows["timestamp"], TIMESTAMP_BITS), np.diff(arrivals_s)

    doubled = (
        (rows["type"][:-1] == 9) & (steps == 2 * ticks[:-1]) & (np.diff(sequences[numbers]) == 1) & ~rows["marker"][1:]
    )
    if doubled.sum() >= 3:
        steps[doubled] //= 2
        notes.append(
            f"{doubled.sum()} G.722 timestamps step at 16 kHz, from packet {numbers[doubled.argmax()] + 1} on. "
            "Its RTP clock is 8 kHz."
        )
    steps_s = steps / rate[:-1]
    is_reset = (steps_s < -1) | (steps_s - np.abs(waits_s) > _LARGEST_TIME_JUMP_S)
    if is_reset.any():
        notes.append(f"The timestamps start anew {is_reset.sum()} times. The arrival times bridge those places.")
    steps_s = np.where(is_reset | (np.diff(rate) != 0), np.maximum(waits_s, 0), steps_s)

    duplicates_s = np.where(duplicates_ns[numbers] < 0, np.nan, (duplicates_ns[numbers] - rows["time_ns"][0]) / 1e9)
    missing_after = np.append(np.diff(sequences[numbers]) - np.diff(numbers), 0)
    media_s = np.concatenate([[0], np.cumsum(steps_s)])
    return Timeline(rows, numbers, media_s, arrivals_s, ticks / rate, is_silence, duplicates_s, missing_after)
