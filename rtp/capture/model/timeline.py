"""A stream on its sender's true time, so that what is left in its arrivals is the network's."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...sdp import VIDEO_CLOCK_RATE
from ...wrap import TIMESTAMP_BITS, wrapped_steps
from ..drift import Floats
from ..files import Integers
from ..formats import EVENTS, Identity, durations_and_silence, stated_lengths
from ..reader import Table
from .clocks import Pace, find_untimed_silence, follow_arrivals, mend_clock, mend_pace
from .discontinuities import Break, Cause, Discontinuity
from .evidence import Evidence, in_words
from .gaps import Other, lost_lengths_s, outages, replaced_by_others, without_room
from .jumps import mend_jumps
from .stalls import stalls, unexplained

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
    lost_s: Floats
    """The time that those stand for."""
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
    skipped: Integers
    """For each of the stream's rows but the last, how many of the numbers missing after it were never sent."""
    restarts: Integers
    """The rows after which only a new numbering explains that."""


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
    evidence, pace, bridges_s, found = _on_senders_time(evidence, identity)
    stand_ins = replaced_by_others(evidence, others)
    replaced = {each.row for each in stand_ins}
    restarts = [row for row in without_room(evidence).tolist() if row not in replaced]
    skipped = np.zeros_like(evidence.missing)
    skipped[restarts] = evidence.missing[restarts]
    skipped[[each.row for each in stand_ins]] = [each.skipped for each in stand_ins]
    if skipped.any():
        evidence = replace(evidence, missing=evidence.missing - skipped)
    firsts, pauses_s = _pauses(evidence)
    audio_s = evidence.sent_s / pace.stretch
    if pace.is_free:
        evidence = follow_arrivals(evidence)
    lost_s = lost_lengths_s(evidence, stand_ins)
    undecided, is_undecided = unexplained(evidence)

    found += [*(each.discontinuity for each in stand_ins), *undecided, *stalls(evidence)]
    found += outages(evidence, lost_s, has_pauses=bool(firsts.size))
    is_named = (pauses_s >= _NAMED_PAUSE_S) & (lost_s[firsts] < pauses_s)
    found += [
        evidence.after(row, Break.PAUSE, Cause.SENDER, length_s, 0, f"No speech is sent for {in_words(length_s)}.")
        for row, length_s in zip(firsts[is_named].tolist(), pauses_s[is_named].tolist(), strict=True)
        if row not in replaced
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
        lost_s=np.append(lost_s, 0),
        is_undecided=is_undecided,
        pauses_s=pauses_s,
        bridges_s=bridges_s,
        keeps_time=not pace.is_free,
    )
    # Events may lie in a gap too. The numbers were skipped where most are missing.
    skipped_after, places = np.zeros(len(rows) - 1, int), {}
    for gap in np.flatnonzero(skipped).tolist():
        first, last = evidence.numbers[gap : gap + 2].tolist()
        steps = np.diff(sequences[first : last + 1])
        places[gap] = first + int(steps.argmax())
        skipped_after[places[gap]] = min(skipped[gap], steps.max() - 1)
    return StreamReading(timeline, found, skipped_after, np.array([places[gap] for gap in restarts], int))


def _on_senders_time(evidence: Evidence, identity: Identity) -> tuple[Evidence, Pace, Floats, list[Discontinuity]]:
    """Takes out the faults of the sender's clock. Also gives its pace, `Timeline.bridges_s`, and those faults."""
    evidence, wrong_clocks = mend_clock(evidence, identity.formats)
    evidence, untimed = find_untimed_silence(evidence)
    usual_type = int(evidence.rows["type"][len(evidence.rows) // 2])
    stamped, pace, wrong_paces = mend_pace(evidence, identity.formats[usual_type].clock_rate)
    evidence, jumps = mend_jumps(stamped)
    is_bridged = (evidence.steps_s != stamped.steps_s) & (evidence.spare_s != 0)
    return evidence, pace, evidence.sent_s[1:][is_bridged], [*wrong_clocks, *untimed, *wrong_paces, *jumps]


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
        is_untimed=np.diff(rates) != 0,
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
