"""Tells what the gaps in a stream's numbers are: packets that were lost, or packets that were never sent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..drift import Floats
from ..files import Integers
from .discontinuities import Break, Cause, Discontinuity
from .evidence import Evidence, in_words

OUTAGE_PACKETS = 5

_DOUBTFUL_PACKETS = 500
_END_OF_EVENT_PACKETS = 3  # they take numbers, but no time (RFC 4733 2.5.1.4)
_MOST_PAUSE_FACTOR, _LONGEST_SID_INTERVAL_S = 4, 0.4
_SHORTEST_STAND_IN_S, _HANDING_OVER_S = 0.1, 1.5
_BESIDE_S = 0.2, 0.7  # a source that sends this far outside a gap is not standing in
_BURST_PACKETS, _BURST_FACTOR = 100, 20


class Other(NamedTuple):
    """Another source that sends to the same receiver."""

    ssrc: int
    times_ns: Integers
    origin_ns: int
    """When the stream that it is held against began."""


class StandIn(NamedTuple):
    """A gap in which another source sent."""

    row: int
    skipped: int
    """How many of its missing numbers were never sent."""
    discontinuity: Discontinuity


def beyond_any_rate(arrivals_s: Floats, missing: Integers) -> Integers:
    """For packets of unknown length: the gaps that hold far more numbers than the stream could have used meanwhile."""
    per_s = max(len(arrivals_s) / max(float(np.ptp(arrivals_s)), 1e-3), 50)
    waits_s = np.maximum(np.diff(arrivals_s), 0) + 0.1
    return np.flatnonzero((missing > _BURST_PACKETS) & (missing > _BURST_FACTOR * per_s * waits_s))


def without_room(evidence: Evidence) -> Integers:
    """The gaps in which the sender had no time to send the missing packets."""
    if not evidence.is_audio:
        return beyond_any_rate(evidence.arrivals_s, evidence.missing)
    gaps = np.flatnonzero(evidence.missing)
    durations_s = evidence.durations_s
    room = (evidence.steps_s[gaps] / max(float(durations_s[~evidence.is_silence].min(initial=0.02)), 0.0025)).round()
    # What was lost may have held events beside the audio, or shorter packets.
    may_hold_others = (evidence.spare_s[gaps] > durations_s[gaps] / 2) | (evidence.numbers[-1] >= len(evidence.numbers))
    most = np.where(may_hold_others, 2 * room + _END_OF_EVENT_PACKETS, room - evidence.is_stated[gaps])
    return gaps[evidence.missing[gaps] > most]


def replaced_by_others(evidence: Evidence, others: Sequence[Other]) -> list[StandIn]:
    """The gaps in which other sources sent in this one's place, as music on hold does."""
    if not others or not evidence.is_audio:
        return []
    gaps = np.flatnonzero(np.minimum(np.diff(evidence.arrivals_s), evidence.spare_s) > _SHORTEST_STAND_IN_S)
    from_s, to_s = evidence.arrivals_s[gaps], evidence.arrivals_s[gaps + 1]
    edges_s = np.stack(
        [from_s - _BESIDE_S[1], from_s - _BESIDE_S[0], from_s, to_s, to_s + _BESIDE_S[0], to_s + _BESIDE_S[1]]
    )
    covered_s, ssrcs = np.zeros(len(gaps)), np.zeros(len(gaps), int)
    for ssrc, times_ns, origin_ns in others:
        places = np.searchsorted(times_ns, origin_ns + (1e9 * edges_s).astype(np.int64))
        before, _, within, _, after = np.diff(places, axis=0)
        stands_in = np.flatnonzero((within > 1) & (before + after == 0))  # and does not send beside this one
        covered_s[stands_in] += (times_ns[places[3, stands_in] - 1] - times_ns[places[2, stands_in]]) / 1e9
        ssrcs[stands_in] = ssrc
    found = []
    for at in np.flatnonzero(covered_s >= np.minimum((to_s - from_s) / 2, _HANDING_OVER_S)).tolist():
        row, length_s = int(gaps[at]), float(evidence.spare_s[gaps[at]])
        open_s = length_s - covered_s[at]
        lost = round(evidence.missing[row] * open_s / length_s) if open_s > _HANDING_OVER_S else 0
        skipped = int(evidence.missing[row]) - lost
        text = f"Source 0x{ssrcs[at]:08X} sends in its place for {in_words(covered_s[at])}."
        if skipped:
            text += f" The {skipped} numbers that it skips meanwhile are not counted as loss."
        found.append(StandIn(row, skipped, evidence.after(row, Break.SOURCE_CHANGE, Cause.SENDER, length_s, 0, text)))
    return found


def lost_lengths_s(evidence: Evidence, stand_ins: Sequence[StandIn]) -> Floats:
    """For each step, the time that its lost packets stand for.

    An outage takes the whole gap, with the pauses of the speech that it swallowed, unless far too few packets are
    missing for that.
    """
    missing, gaps_s = evidence.missing, np.maximum(evidence.spare_s, 0)
    own_s = missing * evidence.durations_s[:-1]
    longest_s = np.maximum(_MOST_PAUSE_FACTOR * own_s, missing * _LONGEST_SID_INTERVAL_S * evidence.is_silence.any())
    is_whole = (missing >= OUTAGE_PACKETS) & (gaps_s <= longest_s)
    is_whole[[each.row for each in stand_ins]] = False
    return np.where(is_whole, gaps_s, np.minimum(own_s, gaps_s))


def outages(evidence: Evidence, lost_s: Floats, has_pauses: bool) -> list[Discontinuity]:
    found = []
    for row in np.flatnonzero(evidence.missing >= OUTAGE_PACKETS).tolist():
        count, length_s, gap_s = int(evidence.missing[row]), float(lost_s[row]), float(evidence.spare_s[row])
        # A marker says that speech resumes. In a stream that never pauses, it hints that the sender had stopped.
        resumes = evidence.is_audio and evidence.rows["marker"][row + 1] and not evidence.rows["marker"][row]
        if count >= _DOUBTFUL_PACKETS or (resumes and not has_pauses):
            cause = Cause.UNKNOWN
            text = (
                f"{count} of the lost packets are one gap. It may be an outage, or a sender that went on "
                "counting while on hold or sending a fax."
            )
        elif gap_s > length_s + _HANDING_OVER_S:
            cause = Cause.UNKNOWN
            text = (
                f"{count} packets in a row are lost, somewhere in {in_words(gap_s)} in which none came. Only their own "
                f"{in_words(length_s)} are taken for an outage."
            )
        else:
            cause, text = Cause.NETWORK, f"{count} packets in a row are lost, over {in_words(length_s)}."
        found.append(evidence.after(row, Break.OUTAGE, cause, length_s, count, text))
    return found
