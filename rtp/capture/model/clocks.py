"""Finds stretches in which a sender's timestamps, or its pace, do not fit the audio that it sends."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...sdp import Format, nearest_clock_rate
from ..drift import block_starts
from ..files import Integers
from .discontinuities import Break, Cause, Discontinuity
from .evidence import LONGEST_PATH_S, Evidence, in_words, lowest_in_blocks

_FEWEST_STEPS, _MOST_STRETCHES = 3, 1000
_FEWEST_SILENT_STEPS = 12  # a shorter run of slow packets may as well be the network's doing
_SAME_WITHIN = 0.04
# A pace is judged in so many parts of the stream, of which nearly all must agree.
_PARTS, _FEWEST_IN_A_PART = 12, 4
_LEAST_SLOPE = 0.002  # anything slower is a crystal's skew
_MOST_LEAPS = 3
_FOLLOW_S = 1.0


@dataclass(frozen=True)
class Pace:
    """How a sender keeps time that is not its timestamps'."""

    stretch: float = 1.0
    """The time that it takes to send a second of audio."""
    is_free: bool = False
    """Whether it follows no clock that we know, so that only its packets' arrivals tell when it sent them."""


def mend_clock(evidence: Evidence, formats: Mapping[int, Format]) -> tuple[Evidence, list[Discontinuity]]:
    """Where timestamps and payloads disagree for several packets in a row, the arrivals say which is right."""
    steps_s, durations_s = evidence.steps_s, evidence.durations_s[:-1]
    ratios = steps_s / np.maximum(durations_s, 1e-6)
    is_plain = (evidence.counts == 1) & ~evidence.is_silence[:-1] & ~evidence.rows["marker"][1:]
    is_off = is_plain & (np.abs(ratios - 1) > _SAME_WITHIN) & (evidence.is_stated[:-1] | (steps_s == 0))
    if not evidence.is_audio or is_off.sum() < _FEWEST_STEPS:
        return evidence, []
    mended_s, found = steps_s.copy(), []
    waits_s = np.diff(evidence.arrivals_s)
    for rows in _stretches(np.flatnonzero(is_plain), is_off, ratios):
        stamped_s, held_s, waited_s = (float(times_s[rows].sum()) for times_s in (steps_s, durations_s, waits_s))
        if abs(waited_s - held_s) >= abs(waited_s - stamped_s) or waited_s < held_s / 4:
            continue
        span = slice(rows[0], rows[-1] + 1)
        ratio = stamped_s / held_s
        # A clock that is wrong at every plain step is wrong in the first and last pauses and losses too.
        if ratio > 0 and not is_plain[: span.start].any() and not is_plain[span.stop :].any():
            span = slice(0, len(steps_s))
        mended_s[span] = steps_s[span] / ratio if ratio > 0 else (durations_s * (1 + evidence.missing))[span]
        found.append(_wrong_clock(evidence, span, ratio, float(mended_s[span].sum()), formats))
    return evidence.with_steps(mended_s), found


def _stretches(plain: Integers, is_off: Integers, ratios: Integers) -> list[Integers]:
    """The runs of steps that are all off by the same factor. Pauses and losses do not end a run."""
    own = np.where(is_off[plain], ratios[plain], 1.0)
    is_same = np.abs(np.diff(own)) <= _SAME_WITHIN * np.abs(own[1:])
    # One step that differs from both its neighbours is a jump within the run.
    is_lone = np.concatenate([[False], ~is_same[:-1] & (own[:-2] == own[2:]), [False]]) & (own != 1)
    plain, own = plain[~is_lone], own[~is_lone]
    bounds = np.flatnonzero(
        np.abs(np.diff(own, prepend=np.inf, append=np.inf)) > _SAME_WITHIN * np.abs([*own[:1], *own])
    )
    firsts, stops = bounds[:-1], bounds[1:]
    counts = (stops - firsts >= _FEWEST_STEPS) & (own[firsts] != 1) & (own[firsts] >= 0)
    return [plain[first:stop] for first, stop in zip(firsts[counts][:_MOST_STRETCHES], stops[counts], strict=False)]


def _wrong_clock(
    evidence: Evidence, span: slice, ratio: float, length_s: float, formats: Mapping[int, Format]
) -> Discontinuity:
    count, known = span.stop - span.start, formats[int(evidence.rows["type"][span.start])]
    if ratio == 0:
        text = f"The timestamps stand still for {in_words(length_s)}, while packets of audio keep coming."
        return evidence.after(span.start, Break.TIMESTAMP_JUMP, Cause.SENDER, length_s, count, text)
    text = (
        f"{count} {known.name.replace('G7', 'G.7')} timestamps step at {ratio * known.clock_rate / 1000:.3g} kHz, "
        f"from packet {evidence.numbers[span.start] + 1} on. Its RTP clock is {known.clock_rate / 1000:g} kHz."
    )
    return evidence.after(span.start, Break.WRONG_CLOCK, Cause.SENDER, length_s, count, text)


def find_untimed_silence(evidence: Evidence) -> tuple[Evidence, list[Discontinuity]]:
    """Finds a sender whose timestamps count only the frames that it sends, also between its silence descriptors."""
    follows_silence = evidence.is_silence[:-1]
    pairs = np.flatnonzero(follows_silence & evidence.is_silence[1:] & (evidence.counts == 1))
    if len(pairs) < _FEWEST_SILENT_STEPS or np.mean(evidence.spare_s[pairs] < 1e-6) < 0.9:
        return evidence, []
    waits_s = evidence.arrivals_s[pairs + 1] - evidence.arrivals_s[pairs]
    if np.median(waits_s) < 2 * np.median(evidence.steps_s[pairs]):
        return evidence, []
    text = "In pauses the timestamps count only the frames that are sent, and so fall behind."
    found = evidence.after(int(pairs[0]), Break.WRONG_CLOCK, Cause.SENDER, 0, follows_silence.sum(), text)
    return replace(evidence, is_untimed=evidence.is_untimed | follows_silence), [found]


def mend_pace(evidence: Evidence, clock_rate: int) -> tuple[Evidence, Pace, list[Discontinuity]]:
    """A delay that grows or falls at one rate from the first packet to the last is the sender's pace.

    A queue grows and drains by fits and starts, and fills up. Less than a second of drift could still be a queue's.
    """
    slope = _steady_slope(evidence)
    if slope is None:
        return evidence, Pace(), _unfilled_time(evidence)
    is_stated = bool(evidence.is_stated.mean() > 0.5)
    true_rate = None if is_stated else nearest_clock_rate(clock_rate / (1 + slope), within=_LEAST_SLOPE)
    factor = clock_rate / true_rate if true_rate else 1 + slope
    if true_rate:
        text = f"The timestamps step at {true_rate / 1000:g} kHz. The stream's RTP clock is {clock_rate / 1000:g} kHz."
    else:
        usual_ms = 1000 * float(np.median(evidence.durations_s))
        text = (
            f"The sender emits {usual_ms:.3g} ms of {'audio' if is_stated else 'RTP time'} about every "
            f"{usual_ms * factor:.3g} ms, from its first packet to its last. Slow changes of the network's delay "
            "cannot be told from that."
        )
    mended = replace(evidence, steps_s=evidence.steps_s * factor, durations_s=evidence.durations_s * factor)
    return mended, Pace(factor if is_stated else 1.0, not true_rate), [_throughout(mended, text)]


def _throughout(evidence: Evidence, text: str) -> Discontinuity:
    length_s = round(float(np.ptp(evidence.arrivals_s)), 3)
    return Discontinuity(0.0, Break.WRONG_CLOCK, Cause.SENDER, length_s, len(evidence.rows), text)


def _unfilled_time(evidence: Evidence) -> list[Discontinuity]:
    """Names a sender whose timestamps keep time, but whose packets hold too little or too much audio for them."""
    usable = (evidence.counts == 1) & evidence.is_stated[:-1] & ~evidence.is_silence[:-1]
    is_off = usable & (np.abs(evidence.spare_s) > 0.1 * evidence.durations_s[:-1])
    if is_off.sum() < max(0.8 * usable.sum(), _PARTS):
        return []
    held_ms, step_ms = (1000 * np.median(times_s[is_off]) for times_s in (evidence.durations_s[:-1], evidence.steps_s))
    if abs(step_ms - held_ms) <= 0.1 * held_ms:
        return []
    text = f"The sender emits {held_ms:.3g} ms of audio about every {step_ms:.3g} ms, and its timestamps say so."
    return [_throughout(evidence, text)]


def _steady_slope(evidence: Evidence) -> float | None:
    """How fast the least delay changes with the timestamps, if it does so steadily and faster than by skew."""
    if np.ptp(evidence.delays_s) < LONGEST_PATH_S or len(evidence.rows) < _PARTS * _FEWEST_IN_A_PART:
        return None
    rises_s = np.diff(evidence.delays_s)
    # A jump of the timestamps, or a pause through which they stood still, is no part of the pace.
    is_leap = (np.abs(rises_s) > LONGEST_PATH_S) | (evidence.resumes & (rises_s > 0))
    is_leap |= evidence.is_untimed
    times_s = np.concatenate([[0], np.cumsum(np.where(is_leap, 0, evidence.steps_s))])
    delays_s = np.concatenate([[0], np.cumsum(np.where(is_leap, 0, rises_s))])
    firsts, slope = np.arange(_PARTS) * len(times_s) // _PARTS, 0.0
    for _ in range(2):  # on a slope the least delay is always at a part's edge, so the second look is on the level
        lowest = lowest_in_blocks(delays_s - slope * times_s, firsts)
        slopes = np.diff(delays_s[lowest]) / np.maximum(np.diff(times_s[lowest]), 1e-3)
        slope = float(np.median(slopes))
        if abs(slope) < _LEAST_SLOPE or abs(slope) * times_s[-1] < LONGEST_PATH_S or slope < -0.99:
            return None
    if np.sum(is_leap & (rises_s * slope < 0)) > _MOST_LEAPS:
        return None  # a queue that drains in every pause, or after every stall
    agrees = np.abs(slopes / slope - 1) < 0.35
    is_straight = np.ptp((delays_s - slope * times_s)[lowest]) < 0.15 * abs(slope) * times_s[-1]
    return slope if is_straight and np.sum(~agrees) <= 3 else None


def follow_arrivals(evidence: Evidence) -> Evidence:
    """For a sender with no clock: each second's quickest packet is taken as not delayed at all."""
    sent_s = np.maximum.accumulate(evidence.sent_s)
    lowest = lowest_in_blocks(evidence.delays_s, block_starts(sent_s, _FOLLOW_S))
    floor_s = np.interp(sent_s, sent_s[lowest], evidence.delays_s[lowest])
    return evidence.with_steps(np.maximum(evidence.steps_s + np.diff(floor_s), 0))
