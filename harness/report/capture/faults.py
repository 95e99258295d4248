"""What went wrong in one stream. This runs for every capture, so it does little for a stream that is in order."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from ....rtp.capture.drift import DelayStep, Floats
from ....rtp.capture.files import Integers
from ....rtp.capture.media.wrappings import Seal, seals
from ....rtp.capture.model.discontinuities import Break, Cause, Discontinuity
from ....rtp.capture.model.timeline import Timeline
from ....rtp.capture.sent import floors_s, offset_s
from ....rtp.capture.statistics import StreamStatistics
from ....rtp.capture.streams import Stream

NOTICEABLE_DELAY_MS = 40.0
"""A packet that is this much slower than the fastest one may miss its turn in a small buffer."""
USUAL_BUFFER_MS = 60.0
MINOR_SHARE = 0.005
"""Scattered faults that touch a smaller share of the packets hardly matter."""

_USUAL_PACKET_S = 0.02
_STEP_WITHIN_S = 2.0  # the time of a step in the delay is only known so well
_NOTICEABLE_STEP_MS = 20.0
_NOTICEABLE_SKEW_PPM = 300.0
_MINOR_RUN = 3  # more lost packets in a row are a fault, however small their share
_MINOR_PEAK_MS = USUAL_BUFFER_MS + 1000 * _MINOR_RUN * _USUAL_PACKET_S
# A buffer may have to start again after a sender's fault, which costs about this much speech.
_RESTART_S = 0.1
_LONGEST_JUMP_S, _JUMP_SHARE = 5.0, 0.5
_CHANGES = (Break.SOURCE_CHANGE, Break.ADDRESS_CHANGE)


class Trouble(StrEnum):
    """What a call can suffer from, besides its streams' discontinuities."""

    LOSS = "loss"
    JITTER = "jitter"
    DELAY_STEP = "delay step"
    REORDERING = "reordering"
    DUPLICATION = "duplication"
    SKEW = "skew"
    SILENCE = "silence"
    ONE_WAY = "one-way audio"
    EARLY_END = "early end"
    GAP = "gap"
    UNSEEN = "unseen"
    WRONG_PORT = "wrong port"
    UNREADABLE = "unreadable"
    NO_MEDIA = "no media"


class Gravity(StrEnum):
    FAULT = "fault"
    MINOR = "minor"
    HARMLESS = "harmless"


@dataclass(frozen=True)
class StreamFault:
    kind: Break | Trouble
    cause: Cause
    gravity: Gravity
    time_s: float | None
    """From the stream's first packet, to the worst place. None for what has no one place."""
    affected_s: float
    """Roughly how much speech it touched. It serves to put the worst first."""
    text: str


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def stream_faults(stream: Stream, figures: StreamStatistics, is_video: bool) -> list[StreamFault]:
    faults = [*_discontinuities(figures), *_scattered_loss(stream, figures), *_steps_and_skew(figures)]
    if stream.timeline and not is_video:  # the packets of one picture are spread out on purpose
        faults += _jitter(stream, stream.timeline, figures)
    has_jitter = any(fault.kind is Trouble.JITTER and fault.gravity is Gravity.FAULT for fault in faults)
    if has_jitter and abs(sum(step.size_ms for step in _network_steps(figures))) < _NOTICEABLE_STEP_MS:
        faults = [fault for fault in faults if fault.kind is not Trouble.DELAY_STEP]  # they are the flanks of a peak
    if count := np.count_nonzero(seals(stream.rows) == Seal.UNREADABLE):
        share = count / len(stream.rows)
        causes = {"no known key fits": stream.identity.is_decrypted, "the RED is broken": stream.identity.red_types}
        why = ", or ".join(cause for cause, is_possible in causes.items() if is_possible)
        text = f"{counted(int(count), 'packet')} ({percent(share)}) cannot be read: {why}."
        faults.append(unreadable(text, share, figures))
    if figures.reordered:
        text = f"{counted(figures.reordered, 'packet')} came out of order."
        faults.append(StreamFault(Trouble.REORDERING, Cause.NETWORK, Gravity.MINOR, None, 0.0, text))
    if figures.duplicates:
        text = f"{counted(figures.duplicates, 'packet')} came again."
        faults.append(StreamFault(Trouble.DUPLICATION, Cause.UNKNOWN, Gravity.MINOR, None, 0.0, text))
    return faults


def unreadable(text: str, share: float, figures: StreamStatistics) -> StreamFault:
    """For a share of a stream that came, but gives us no sound."""
    gravity = Gravity.MINOR if share < MINOR_SHARE else Gravity.FAULT
    return StreamFault(Trouble.UNREADABLE, Cause.UNKNOWN, gravity, None, float(share * figures.duration_s), text)


def _discontinuities(figures: StreamStatistics) -> Iterator[StreamFault]:
    """The worst of each kind stands for the others."""
    alike = defaultdict(list)
    for each in figures.discontinuities:
        if each.kind is not Break.PAUSE:
            alike[each.kind, each.cause].append(each)
    for (kind, cause), group in alike.items():
        worst = max(group, key=_affected_s)
        affected_s = sum(map(_affected_s, group))
        text = worst.text
        if len(group) > 1:
            text += f" It is the {'first' if not affected_s else 'worst'} of {len(group):,} like it."
        gravity = Gravity.FAULT if affected_s else Gravity.HARMLESS
        yield StreamFault(kind, cause, gravity, worst.time_s, affected_s, text)


def _affected_s(discontinuity: Discontinuity) -> float:
    if discontinuity.kind in _CHANGES:  # packets that were lost at a change are a fault of their own
        return 0.0
    length_s = abs(discontinuity.duration_s)
    if discontinuity.kind is Break.TIMESTAMP_JUMP:  # some buffers get over one at once
        length_s = min(length_s, _LONGEST_JUMP_S) * _JUMP_SHARE
    return max(length_s, _RESTART_S)


def _scattered_loss(stream: Stream, figures: StreamStatistics) -> Iterator[StreamFault]:
    outages = [each for each in figures.discontinuities if each.kind is Break.OUTAGE]
    count = figures.lost - sum(each.packets for each in outages)
    if count <= 0:
        return
    runs = np.diff(stream.sequences) - 1
    places = np.flatnonzero(runs > 0)
    # The outages are the longest runs.
    places = np.sort(places[np.argsort(runs[places], kind="stable")][: max(len(places) - len(outages), 1)])
    times_s = (stream.rows["time_ns"][places] - stream.rows["time_ns"].min()) / 1e9
    share, longest = count / (figures.packets + figures.lost), int(runs[places].max(initial=1))
    text = f"{counted(count, 'further packet' if outages else 'packet')} ({percent(share)}) never came"
    if len(places) > 1:
        first_s, last_s = figures.start_s + times_s.min(), figures.start_s + times_s.max()
        text += f", between {first_s:.1f} s and {last_s:.1f} s into the capture, at most {longest:,} in a row"
    time_s = float(times_s[runs[places].argmax()]) if len(places) == 1 else None
    gravity = Gravity.MINOR if share < MINOR_SHARE and longest <= _MINOR_RUN else Gravity.FAULT
    yield StreamFault(Trouble.LOSS, Cause.NETWORK, gravity, time_s, count * _USUAL_PACKET_S, text + ".")


def _steps_and_skew(figures: StreamStatistics) -> Iterator[StreamFault]:
    if steps := _network_steps(figures):
        worst = max(steps, key=lambda step: abs(step.size_ms))
        size_ms = abs(worst.size_ms)
        text = f"The delay steps {'up' if worst.size_ms > 0 else 'down'} by {size_ms:,.0f} ms."
        text += f" It is the largest of {len(steps):,} such steps." if len(steps) > 1 else ""
        gravity = Gravity.FAULT if size_ms > NOTICEABLE_DELAY_MS else Gravity.MINOR
        affected_s = sum(abs(step.size_ms) for step in steps) / 1000
        yield StreamFault(Trouble.DELAY_STEP, Cause.NETWORK, gravity, worst.time_s, affected_s, text)
    skew_ppm = figures.skew_ppm or 0
    if abs(skew_ppm) > _NOTICEABLE_SKEW_PPM:
        text = (
            f"The delay {'grows' if skew_ppm > 0 else 'shrinks'} steadily, by {0.06 * abs(skew_ppm):.0f} ms a minute, "
            "as it does if the sender's clock or the capture's is off."
        )
        yield StreamFault(Trouble.SKEW, Cause.UNKNOWN, Gravity.MINOR, None, 0.0, text)


def _jitter(stream: Stream, timeline: Timeline, figures: StreamStatistics) -> Iterator[StreamFault]:
    """Slow packets, unless stalls and lasting steps account for them all."""
    excess_ms = 1000 * (timeline.arrivals_s - timeline.media_s - floors_s(timeline, figures))
    if excess_ms.max() <= NOTICEABLE_DELAY_MS:
        return
    excess_ms[timeline.is_undecided] = 0
    times_s = timeline.media_s + offset_s(stream, timeline)
    slow = np.flatnonzero(excess_ms - _levels_ms(times_s, figures) > NOTICEABLE_DELAY_MS)
    slow = _outside_stalls(slow, times_s[slow], timeline.arrivals_s[slow] + offset_s(stream, timeline), figures)
    if not slow.size:
        return
    worst, count = excess_ms.argmax(), int(np.sum(excess_ms > NOTICEABLE_DELAY_MS))
    text = (
        f"The delay peaks at {excess_ms[worst]:,.0f} ms above its least, and is more than {NOTICEABLE_DELAY_MS:.0f} ms "
        f"above it for {counted(count, 'packet')} ({percent(count / len(excess_ms))})."
    )
    peak_ms = excess_ms[slow].max()
    is_minor = peak_ms <= USUAL_BUFFER_MS or (len(slow) < MINOR_SHARE * len(excess_ms) and peak_ms <= _MINOR_PEAK_MS)
    if is_minor and worst not in slow:  # the peak is told already
        worst = slow[excess_ms[slow].argmax()]
        text = (
            f"Outside the stalls and steps, {counted(len(slow), 'packet')} came more than "
            f"{NOTICEABLE_DELAY_MS:.0f} ms late, by up to {peak_ms:.0f} ms."
        )
    affected_s = len(slow) * _USUAL_PACKET_S / 2  # a buffer makes up for some of it
    gravity = Gravity.MINOR if is_minor else Gravity.FAULT
    yield StreamFault(Trouble.JITTER, Cause.NETWORK, gravity, max(float(times_s[worst]), 0), affected_s, text)


def _outside_stalls(slow: Integers, due_s: Floats, arrivals_s: Floats, figures: StreamStatistics) -> Integers:
    """The slow packets less each run of them that overlaps a stall."""
    stalls = [each for each in figures.discontinuities if each.kind is Break.STALL]
    if not stalls:
        return slow
    starts_s, ends_s = np.array(sorted((each.time_s, each.time_s + each.duration_s) for each in stalls)).T
    before = np.searchsorted(starts_s, arrivals_s, "right") - 1
    overlaps = (before >= 0) & (due_s <= np.maximum.accumulate(ends_s)[before])
    runs = np.cumsum(np.diff(slow, prepend=-2) > 1)
    return slow[~np.isin(runs, runs[overlaps])]


def _network_steps(figures: StreamStatistics) -> list[DelayStep]:
    """The noticeable steps in the delay, less those that may be the sender's."""
    undecided_s = [each.time_s for each in figures.discontinuities if each.kind is Break.UNDECIDED]
    return [
        step
        for step in figures.delay_steps
        if abs(step.size_ms) >= _NOTICEABLE_STEP_MS
        and all(abs(step.time_s - time_s) > _STEP_WITHIN_S + abs(step.size_ms) / 1000 for time_s in undecided_s)
    ]


def _levels_ms(times_s: Floats, figures: StreamStatistics) -> Floats:
    """How far the lasting steps have put the delay above its least."""
    steps = _network_steps(figures)
    levels_ms = np.cumsum([0.0, *(step.size_ms for step in steps)])
    steps_s = [step.time_s for step in steps]
    before_ms, after_ms = (levels_ms[np.searchsorted(steps_s, times_s + way * _STEP_WITHIN_S)] for way in (-1, 1))
    return np.maximum(before_ms, after_ms) - levels_ms.min()


def percent(share: float) -> str:
    return f"{100 * share:.0f} %" if share >= 0.1 else f"{100 * share:.2g} %" if share >= 1e-4 else "under 0.01 %"
