"""A stream on its sender's true time, so that what is left in its arrivals is the network's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..wrap import TIMESTAMP_BITS, wrapped_steps
from .clocks import follow_arrivals, mend_clock, mend_pace
from .discontinuities import Break, Cause, Discontinuity
from .drift import Floats
from .evidence import Evidence, in_words
from .files import Integers
from .formats import EVENTS, Identity, durations_and_silence, stated_lengths
from .gaps import Other, outages, replaced_by_others, without_room
from .jumps import mend_jumps
from .reader import Table
from .stalls import stalls, unexplained

VIDEO_CLOCK_RATE = 90000

_NAMED_PAUSE_S = 1.0


@dataclass(frozen=True)
class Timeline:
    """A stream's packets of sound or picture, in sequence order. Times count from the first of them."""

    rows: Table
    numbers: Integers
    """Their places among all the stream's packets."""
    media_s: Floats
    """When each was sent: its RTP time, with the sender's faults taken out."""
    audio_s: Floats
    """Where its audio belongs. This differs from `media_s` only for a sender that is too slow or too fast."""
    arrivals_s: Floats
    durations_s: Floats
    """The part of `media_s` that each stands for."""
    is_silence: Integers
    duplicate_arrivals_s: Floats
    """NaN for a packet that came once."""
    missing_after: Integers
    """How many packets were lost between each and the next."""
    is_undecided: Integers
    """Whether its delay may be the sender's doing."""
    pauses_s: Floats
    """The length of each pause: time for which no speech was sent. Silence descriptors do not end one."""
    bridges_s: Floats
    """The times in `media_s` after a step that the arrivals had to give, so that the delays across it are not exact."""
    keeps_time: bool
    """False for a sender whose pace follows no clock."""


@dataclass(frozen=True)
class StreamReading:
    """What the model of a stream gives."""

    timeline: Timeline
    discontinuities: list[Discontinuity]
    never_sent: Integers
    """The stream's rows after which numbers were skipped, not lost."""
    restarts: Integers
    """Those of them where nothing but a new numbering explains it."""


def read_stream(
    rows: Table, sequences: Integers, duplicates_ns: Integers, identity: Identity, others: Sequence[Other]
) -> StreamReading | None:
    """Takes each packet once, in sequence order. None if no packet has sound or picture with a known clock rate."""
    clock_rates = np.zeros(128)
    for number, payload_format in identity.formats.items():
        clock_rates[number] = 0 if payload_format.name == EVENTS else payload_format.clock_rate
    evidence = _evidence(rows, sequences, identity, clock_rates)
    if evidence is None:
        return None
    rates = clock_rates[evidence.rows["type"]]
    evidence, wrong_clocks = mend_clock(evidence, identity.formats)
    evidence, pace, wrong_paces = mend_pace(evidence, int(rates[len(rates) // 2]))
    stamped_s = evidence.steps_s
    evidence, jumps = mend_jumps(evidence, np.diff(rates) != 0)
    is_bridged = (evidence.steps_s != stamped_s) & (evidence.spare_s != 0)

    replaced = replaced_by_others(evidence, others)
    restarts = np.array([row for row in without_room(evidence).tolist() if row not in replaced], int)
    never_sent = np.array([*restarts, *(row for row in replaced if evidence.missing[row])], int)
    if never_sent.size:
        missing = evidence.missing.copy()
        missing[never_sent] = 0
        evidence = replace(evidence, missing=missing)
    firsts, pauses_s = _pauses(evidence)
    audio_s = evidence.sent_s / pace.stretch
    if pace.is_free:
        evidence = follow_arrivals(evidence)
    undecided, is_undecided = unexplained(evidence)

    found = [*wrong_clocks, *wrong_paces, *jumps, *replaced.values(), *undecided, *stalls(evidence)]
    found += outages(evidence, has_pauses=bool(firsts.size))
    found += [
        evidence.after(row, Break.PAUSE, Cause.SENDER, length_s, 0, f"No speech is sent for {in_words(length_s)}.")
        for row, length_s in zip(firsts.tolist(), pauses_s.tolist(), strict=True)
        if length_s >= _NAMED_PAUSE_S and row not in replaced
    ]
    own_ns, copies_ns = evidence.rows["time_ns"], duplicates_ns[evidence.numbers]
    timeline = Timeline(
        evidence.rows,
        evidence.numbers,
        media_s=evidence.sent_s,
        audio_s=audio_s,
        arrivals_s=(own_ns - own_ns[0]) / 1e9,
        durations_s=_up_to_the_next(evidence) if pace.is_free else evidence.durations_s,
        is_silence=evidence.is_silence,
        duplicate_arrivals_s=np.where(copies_ns < 0, np.nan, (copies_ns - own_ns[0]) / 1e9),
        missing_after=np.append(evidence.missing, 0),
        is_undecided=is_undecided,
        pauses_s=pauses_s,
        bridges_s=evidence.sent_s[1:][is_bridged],
        keeps_time=not pace.is_free,
    )
    return StreamReading(
        timeline, found, *(_rows_before_gaps(sequences, evidence, gaps) for gaps in (never_sent, restarts))
    )


def _rows_before_gaps(sequences: Integers, evidence: Evidence, gaps: Integers) -> Integers:
    """For each of the evidence's gaps, the row of the whole stream after which most of its numbers are missing."""
    spans = zip(evidence.numbers[gaps].tolist(), evidence.numbers[gaps + 1].tolist(), strict=True)
    return np.array([first + np.diff(sequences[first : last + 1]).argmax() for first, last in spans], int)


def _evidence(rows: Table, sequences: Integers, identity: Identity, clock_rates: Floats) -> Evidence | None:
    """Leaves out events, and the packets that only keep a path open, whose timestamps need not tell the time."""
    numbers = np.flatnonzero((clock_rates[rows["type"]] > 0) & ((rows["size"] > 0) | ~rows["size"].any()))
    if not numbers.size:
        return None
    own = rows.take(numbers) if len(numbers) < len(rows) else rows
    ticks, is_silence = durations_and_silence(own, identity)
    steps = wrapped_steps(own["timestamp"], TIMESTAMP_BITS)
    is_audio = not np.any(clock_rates[own["type"][:1]] == VIDEO_CLOCK_RATE)
    if is_audio and (stand_still := steps == 0).any():
        is_kept = ~(is_silence & (np.append(stand_still, False) | np.append(False, stand_still)))
        if is_kept.any():
            own, numbers, ticks, is_silence = (
                own.compress(is_kept),
                numbers[is_kept],
                ticks[is_kept],
                is_silence[is_kept],
            )
            steps = wrapped_steps(own["timestamp"], TIMESTAMP_BITS)
    rates, counts = clock_rates[own["type"]], np.diff(sequences[numbers])
    return Evidence(
        own,
        numbers,
        arrivals_s=(own["time_ns"] - rows["time_ns"].min()) / 1e9,
        durations_s=ticks / rates,
        is_stated=stated_lengths(own, identity),
        is_silence=is_silence,
        is_audio=is_audio,
        steps_s=steps / rates[:-1],
        counts=counts,
        missing=counts - np.diff(numbers),
    )


def _up_to_the_next(evidence: Evidence) -> Floats:
    """Durations that leave no cracks between packets which follow each other at an uneven pace."""
    durations_s = evidence.durations_s
    follows = (evidence.missing == 0) & (evidence.spare_s < 0.6 * durations_s[:-1])
    return np.append(np.where(follows, evidence.steps_s, durations_s[:-1]), durations_s[-1])


def _pauses(evidence: Evidence) -> tuple[Integers, Floats]:
    """The row after which each pause begins, and its length."""
    durations_s, missing, steps_s = evidence.durations_s[:-1], evidence.missing, evidence.steps_s
    markers, is_silence = evidence.rows["marker"], evidence.is_silence[:-1]
    spare_s = steps_s - durations_s * (1 + missing)
    # Lost packets may have been longer than their neighbours.
    is_gap = (spare_s > 0.6 * durations_s) & ((missing == 0) | markers[1:] | (spare_s > steps_s / 2))
    if not is_gap.any() and not is_silence.any():
        return np.empty(0, int), np.empty(0)
    # Events take the place of speech. They come at its pace, which keep-alives do not.
    between = np.diff(evidence.numbers) - 1
    is_gap &= ((between == 0) | (steps_s > _NAMED_PAUSE_S * np.maximum(between / 4, 1))) & (durations_s > 0)
    is_quiet = is_gap | is_silence
    continues = np.concatenate([[False], is_quiet[:-1]]) & (is_silence | ~markers[:-1])
    begins = is_quiet & ~continues
    lengths_s = np.bincount(np.cumsum(begins)[is_quiet] - 1, np.where(is_silence, steps_s, spare_s)[is_quiet])
    return np.flatnonzero(begins), lengths_s.astype(float)
