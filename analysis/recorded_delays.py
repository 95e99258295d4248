"""Delays in a recording that was made elsewhere: it starts at any time, and on a clock of its own."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from numpy.typing import ArrayLike

from .delay import REACH_S, SEARCH_RATE, WINDOW_S, Delay, at_search_rate, find_delay, window_delays
from .signal import FloatArray, excerpt, resample

_SHORTEST_PERIOD_S, _LONGEST_PERIOD_S = 0.25, 40.0
_REPEAT_CONFIDENCE = 0.8
# Below this, the smear of a window's peak is too small to move it to the next pitch period.
_HARMLESS_PPM = 60.0
_SHARP_CONFIDENCE = 0.9
_PART_S, _NEAR_S, _WINDOWS_FOR_SKEW = 0.5, 0.02, 4


def sentence_delays(reference: ArrayLike, recording: ArrayLike, sample_rate: int) -> list[Delay]:
    """The delay in each 4 s window of the reference. The recording may start at any time.

    Each window is searched for within 1.9 s of the overall delay, or within half a period of a reference that repeats
    sooner. A last window of under 2 s is left out, unless it is the only one. Skew of up to 1000 ppm is allowed for,
    and the delay is then that in the middle of the window's sound.

    Args:
        reference: What was played.
        recording: What was heard.
        sample_rate: Of both signals, in Hz.

    Returns:
        One delay for each window. Where the recording does not hold the window, its `delay_s` is None, with a
        reason. So it is in all windows if the reference repeats, and the recording does not show which repeat it holds.

    Raises:
        SignalError: The reference is silent, or shorter than 0.1 s.

    Example:
        >>> import numpy as np
        >>> played = np.random.default_rng(0).normal(0, 0.1, 8 * 8000)
        >>> heard = np.concatenate([np.zeros(800), played])
        >>> [round(1000 * float(delay.delay_s), 1) for delay in sentence_delays(played, heard, 8000)]
        [100.0, 100.0]
    """
    reference, recording = at_search_rate(reference, recording, sample_rate)
    period_s = _period_s(reference)
    reach_s = min(REACH_S, 0.475 * period_s) if period_s else REACH_S
    delays = window_delays(reference, recording, SEARCH_RATE, reach_s)
    skew = _skew(reference, recording, delays)
    if abs(skew) > 1e-6 * _HARMLESS_PPM:
        trimmed = window_delays(
            reference, resample(recording, SEARCH_RATE * (1 + skew), SEARCH_RATE), SEARCH_RATE, reach_s
        )
        untrimmed = [_with_skew(found, reference, index, skew) for index, found in enumerate(trimmed)]
        delays = max(delays, untrimmed, key=lambda each: sum(found.confidence for found in each))
    if period_s and (reason := _why_ambiguous(reference, recording, delays, period_s)):
        return [found if found.delay_s is None else Delay(None, found.confidence, reason) for found in delays]
    return delays


def _onset_s(reference: FloatArray) -> float:
    start = reference[: round(_LONGEST_PERIOD_S * SEARCH_RATE)]
    return float(np.argmax(np.abs(start) > 0.05 * np.abs(start).max())) / SEARCH_RATE


def _period_s(reference: FloatArray) -> float | None:
    """The shortest time after which the reference's first sound comes again, if it does."""
    onset_s = _onset_s(reference)
    rest_s = len(reference) / SEARCH_RATE - onset_s
    period_s, longest_s = None, min(rest_s, _LONGEST_PERIOD_S)
    while longest_s > _SHORTEST_PERIOD_S:
        search_s = _SHORTEST_PERIOD_S, longest_s
        again = find_delay(reference, reference, SEARCH_RATE, onset_s, min(WINDOW_S, rest_s / 2), search_s)
        if again.delay_s is None or again.confidence < _REPEAT_CONFIDENCE:
            break
        period_s, longest_s = again.delay_s, 0.55 * again.delay_s
    return period_s


def _why_ambiguous(reference: FloatArray, recording: FloatArray, delays: list[Delay], period_s: float) -> str | None:
    """A recording that lacks the whole first repeat is the same as one that is a period later, and lacks the last."""
    known_s = [found.delay_s for found in delays if found.delay_s is not None]
    onset_s = _onset_s(reference)
    if not known_s or onset_s + known_s[0] < 0:
        return None
    reach_s = min(REACH_S, 0.475 * period_s)
    length_s = min(WINDOW_S, 0.9 * period_s)
    for start_s in onset_s + length_s * np.arange(int(0.9 * period_s / length_s + 1e-6)):
        around_s = known_s[0] - reach_s, known_s[0] + reach_s
        if find_delay(reference, recording, SEARCH_RATE, start_s, length_s, around_s).delay_s is not None:
            return None
    return (
        f"the reference repeats every {1000 * period_s:.0f} ms, and the recording lacks its first or its last repeats, "
        f"so the delay may be {1000 * known_s[0]:.0f} ms or some periods more: record until the sound has ended"
    )


def _skew(reference: FloatArray, recording: FloatArray, delays: list[Delay]) -> float:
    """A rough figure, from parts of the clearest windows that are too short to smear. Positive if delay grows."""
    known = [
        (found.confidence, index, found.delay_s) for index, found in enumerate(delays) if found.delay_s is not None
    ]
    if not known or min(known)[0] > _SHARP_CONFIDENCE:
        return 0.0
    slopes = []
    for _, index, delay_s in sorted(known)[-_WINDOWS_FOR_SKEW:]:
        around_s = delay_s - _NEAR_S, delay_s + _NEAR_S
        parts = []
        for start_s in index * WINDOW_S + np.arange(0, WINDOW_S, _PART_S):
            found = find_delay(reference, recording, SEARCH_RATE, start_s, _PART_S, around_s)
            if found.delay_s is not None:
                parts.append((_middle_s(reference, start_s, _PART_S), found.delay_s))
        slopes += [(late[1] - early[1]) / (late[0] - early[0]) for early, late in combinations(parts, 2)]
    return float(np.clip(np.median(slopes), -0.002, 0.002)) if slopes else 0.0


def _middle_s(reference: FloatArray, start_s: float, length_s: float) -> float:
    """The centre of gravity of the sound in a stretch."""
    powers = np.square(excerpt(reference, round(start_s * SEARCH_RATE), round(length_s * SEARCH_RATE)), dtype=float)
    return start_s + float(powers @ np.arange(len(powers)) / (powers.sum() + 1e-30)) / SEARCH_RATE


def _with_skew(found: Delay, reference: FloatArray, index: int, skew: float) -> Delay:
    """A window's delay in the recording as it was, from that in the recording with the skew taken out."""
    if found.delay_s is None:
        return found
    arrival_s = _middle_s(reference, index * WINDOW_S, WINDOW_S) + found.delay_s
    return replace(found, delay_s=found.delay_s + skew * arrival_s)


def from_loopback(delays: list[Delay], cable: list[Delay]) -> list[Delay]:
    """Delays against a channel of the same recording that took the reference through a cable.

    That takes out when the recording began, and how the recorder's clock runs against the player's.
    """
    return [
        replace(found, delay_s=None, reason=found.reason or "the loopback channel does not hold the reference here")
        if found.delay_s is None or base.delay_s is None
        else replace(found, delay_s=found.delay_s - base.delay_s)
        for found, base in zip(delays, cable, strict=True)
    ]
