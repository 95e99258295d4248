"""Follows a captured stream's sound through a device, with the stream as decoded with no buffer for the reference.

A test's speech is made to be followed, and a capture's is not. It may be silence, comfort noise or a tone, and what
its lost packets held is unknown.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ....analysis.alignment import STEP_S
from ....analysis.curves import to_db
from ....analysis.delay import WINDOW_S, Delay, find_delay
from ....analysis.playout import TRACING_RATE, Playout, trace_playout
from ....analysis.signal import FloatArray, excerpt, runs
from ....rtp.capture.sent import Flags

STEPS_PER_WINDOW = round(WINDOW_S / STEP_S)

_STEP = round(STEP_S * TRACING_RATE)
_QUIETEST_DB, _BELOW_SPEECH_DB, _FADED_DB = -65.0, 30.0, 40.0
_FEWEST_STEPS = 15
# Sound that is this much like itself a moment later fits several delays.
_REPEATING, _SOMEWHAT_REPEATING = 0.9, 0.6
_SHORTEST_PERIOD_S = 0.05
_SURE_CONFIDENCE = 0.5
_USUAL_REACH_S, _WIDEST_REACH_S = 2.0, 40.0
_BESIDE_STEPS = 2
_RESUMING_STEPS = 6  # after comfort noise, a decoder takes so long to forget its random state
# A shorter loss between two silences is taken as a loss of silence.
_LONG_LOSS_STEPS = 20


@dataclass(frozen=True)
class Followed:
    """The arrays have an entry for each 10 ms of the reference."""

    traced: Playout
    is_empty: Flags
    """Where no packet with speech came."""
    has_sound: Flags
    is_repeating: Flags
    """Where there is sound, but such as fits several delays."""
    speech_db: float

    def playout(self, is_lost: Flags) -> Playout:
        """Takes the empty steps that the device had to do without. The others are pauses, or were played from RED."""
        playout = _without_pauses(self.traced, self.is_empty & ~is_lost)
        return _with_losses(playout, is_lost, self.has_sound, self.speech_db)


def steps_for(duration_s: float) -> int:
    """Whole windows of them."""
    return STEPS_PER_WINDOW * max(math.ceil(duration_s / WINDOW_S), 1)


def follow(reference: FloatArray, played: FloatArray, arrivals_s: FloatArray, longest_wait_s: float) -> Followed:
    """Takes two signals at `TRACING_RATE`, and for each step the delay of its packet, or NaN if it had none."""
    steps = len(arrivals_s)
    # A decoder's comfort noise is random, and so no two decodings of it are alike.
    reference = (excerpt(reference, 0, steps * _STEP).reshape(-1, _STEP) * ~np.isnan(arrivals_s)[:, None]).astype("f4")
    levels_db = to_db(reference.var(axis=1))
    speech_db = float(np.quantile(levels_db[levels_db > _QUIETEST_DB], 0.95)) if levels_db.max() > _QUIETEST_DB else 0
    has_sound = levels_db > max(speech_db - _BELOW_SPEECH_DB, _QUIETEST_DB)
    is_repeating = np.zeros(steps, bool)
    latest_s = float(np.nanmax(arrivals_s)) + longest_wait_s

    delays_s: list[float | None] = []
    known_s = None
    for first in range(0, steps, STEPS_PER_WINDOW):
        window = slice(first, first + STEPS_PER_WINDOW)
        delay_s = None
        if has_sound[window].sum() < _FEWEST_STEPS:
            reference[window] = 0
        elif (likeness := _self_likeness(reference[window].ravel())) < _REPEATING:
            earliest_s = float(np.nanmin(arrivals_s[window]))
            delay_s = _search(reference.ravel(), played, first * STEP_S, earliest_s, known_s, latest_s)
        if delay_s is None and reference[window].any() and likeness > _SOMEWHAT_REPEATING:
            is_repeating[window] = has_sound[window]
            reference[window] = 0
        known_s = known_s if delay_s is None else delay_s
        delays_s.append(delay_s)
    playout = trace_playout(reference.ravel(), played, TRACING_RATE, delays_s)
    return Followed(playout, np.isnan(arrivals_s), has_sound, is_repeating, speech_db)


def _self_likeness(signal: FloatArray) -> float:
    """The greatest correlation of a signal with itself, shifted so that about half of its energy or more overlaps."""
    signal = np.diff(signal.astype(float))
    products = fft.irfft(np.abs(fft.rfft(signal, 2 * len(signal) + 2)) ** 2)[: len(signal)]
    energies = np.cumsum(signal**2)
    heads, tails = energies[::-1], energies[-1] - energies + signal**2
    counts = np.minimum(heads, tails) > 0.45 * energies[-1]
    counts[: round(_SHORTEST_PERIOD_S * TRACING_RATE)] = False
    return float(np.max(products[counts] / np.sqrt(heads * tails)[counts], initial=0))


def _search(
    reference: FloatArray, played: FloatArray, start_s: float, earliest_s: float, known_s: float | None, latest_s: float
) -> float | None:
    """A window's delay. A wide search may find a repeat or a chance likeness, so it comes last and must be sure."""

    def between(least_s: float, most_s: float) -> Delay:
        return find_delay(reference, played, TRACING_RATE, start_s, WINDOW_S, (least_s, most_s))

    least_s, usual_s = earliest_s - 0.1, earliest_s + _USUAL_REACH_S
    found = [between(least_s, usual_s)]
    if found[0].confidence < _SURE_CONFIDENCE and known_s is not None and known_s + 1 > usual_s:
        found.append(between(known_s - 1, known_s + 1))
    if max(each.confidence for each in found) < _SURE_CONFIDENCE and latest_s > usual_s + 0.1:
        far = between(usual_s, min(latest_s, usual_s + _WIDEST_REACH_S))
        found += [far] if far.confidence >= _SURE_CONFIDENCE else []
    return max(found, key=lambda each: (each.delay_s is not None, each.confidence)).delay_s


def _without_pauses(playout: Playout, is_pause: Flags) -> Playout:
    """Where nothing was sent, a device plays what it likes, and that blurs the edges of the speech around it."""
    is_edge = is_pause.copy()
    is_edge[:_RESUMING_STEPS] = True  # a device may fade in
    for start, end in runs(is_pause):
        is_edge[max(start - _BESIDE_STEPS, 0) : end + _RESUMING_STEPS] = True
    # Each window is filtered on its own, so sound that runs across its ends matches badly there.
    is_edge |= ((np.arange(len(is_edge)) + _BESIDE_STEPS) % STEPS_PER_WINDOW < 2 * _BESIDE_STEPS) & ~playout.is_silent
    return replace(
        playout,
        is_speech=playout.is_speech & ~is_pause,
        is_intact=playout.is_intact & ~is_pause,
        is_damaged=playout.is_damaged & ~is_edge,
    )


def _with_losses(playout: Playout, is_lost: Flags, has_sound: Flags, speech_db: float) -> Playout:
    """The reference is silent where a packet was lost. That counts as speech if it is long, or borders on sound."""
    is_missed = np.zeros_like(is_lost)
    for start, end in runs(is_lost):
        is_beside_sound = has_sound[max(start - _BESIDE_STEPS, 0) : end + _BESIDE_STEPS].any()
        is_missed[start:end] = is_beside_sound or end - start >= _LONG_LOSS_STEPS
    return replace(
        playout,
        delays_s=np.where(is_missed, np.nan, playout.delays_s),
        is_speech=playout.is_speech | is_missed,
        is_intact=playout.is_intact & ~is_missed,
        is_damaged=playout.is_damaged | is_missed,
        is_clear=playout.is_clear | is_missed,
        is_silent=np.where(is_missed, playout.heard_db < speech_db - _FADED_DB, playout.is_silent),
    )
