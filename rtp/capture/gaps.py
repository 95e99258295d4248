"""Tells what the gaps in a stream's numbers are: packets that were lost, or packets that were never sent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .discontinuities import Break, Cause, Discontinuity
from .drift import Floats
from .evidence import Evidence, in_words
from .files import Integers

OUTAGE_PACKETS = 5

_DOUBTFUL_PACKETS = 500
_END_OF_EVENT_PACKETS = 3  # they take numbers, but no time (RFC 4733 2.5.1.4)
_HANDING_OVER_S = 0.5
_BURST_PACKETS, _BURST_FACTOR = 100, 20


class Other(NamedTuple):
    """Another source that sends to the same receiver."""

    ssrc: int
    times_ns: Integers
    origin_ns: int
    """When the stream that it is held against began."""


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
    # Events may come beside the audio, and a video's lost packets take no time at all.
    has_others = evidence.numbers[-1] >= len(evidence.numbers)
    most = 2 * room + _END_OF_EVENT_PACKETS if has_others else room - evidence.is_stated[gaps]
    return gaps[
        evidence.missing[gaps] > most + _END_OF_EVENT_PACKETS * (evidence.spare_s[gaps] > durations_s[gaps] / 2)
    ]


def replaced_by_others(evidence: Evidence, others: Sequence[Other]) -> dict[int, Discontinuity]:
    """The gaps through which another source sent in this one's place, as music on hold does, by the row before each."""
    found = {}
    for row in np.flatnonzero(np.diff(evidence.arrivals_s) > 2 * _HANDING_OVER_S).tolist() if others else []:
        from_s, to_s = evidence.arrivals_s[row : row + 2].tolist()
        for ssrc, times_ns, origin_ns in others:
            edges_s = np.add([from_s] * 3 + [to_s] * 3, _HANDING_OVER_S * np.array([-3, -1, 1, -1, 1, 3]))
            places = np.searchsorted(times_ns, origin_ns + (1e9 * edges_s).astype(np.int64))
            before, at_start, _, at_end, after = np.diff(places).tolist()
            if at_start and at_end and not before and not after:
                text = f"Source 0x{ssrc:08X} sends in its place for {in_words(to_s - from_s)}."
                if evidence.missing[row]:
                    text += f" The {evidence.missing[row]} numbers that it skips meanwhile are not counted as loss."
                found[row] = evidence.after(row, Break.SOURCE_CHANGE, Cause.SENDER, to_s - from_s, 0, text)
    return found


def outages(evidence: Evidence, has_pauses: bool) -> list[Discontinuity]:
    found = []
    for row in np.flatnonzero(evidence.missing >= OUTAGE_PACKETS).tolist():
        count, length_s = int(evidence.missing[row]), max(float(evidence.spare_s[row]), 0)
        # A marker says that speech resumes. In a stream that never pauses, it hints that the sender had stopped.
        resumes = evidence.is_audio and evidence.rows["marker"][row + 1] and not evidence.rows["marker"][row]
        if count >= _DOUBTFUL_PACKETS or (resumes and not has_pauses):
            cause, text = (
                Cause.UNKNOWN,
                f"{count} of the lost packets are one gap. It may be an outage, or a sender that went on "
                "counting while on hold or sending a fax.",
            )
        else:
            cause, text = Cause.NETWORK, f"{count} packets in a row are lost, over {in_words(length_s)}."
        found.append(evidence.after(row, Break.OUTAGE, cause, length_s, count, text))
    return found
