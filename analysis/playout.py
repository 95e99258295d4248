"""Follows the speech through a jitter buffer, from the audio alone: its delay, and where it was damaged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from .alignment import STEP_S, Aligner, FrameMatch
from .delay import WINDOW_S
from .frame_match import RATE, FrameMatches, match_frames
from .signal import FloatArray, excerpt, resample, runs

TRACING_RATE = RATE
SMALLEST_CHANGE_S = 0.001
PAUSE_STEPS = 10

# The wider search is for speech that a stall has moved. It stays short of a window, where a test may repeat itself.
_REACHES_S = (0.6, 3.0)
_SURE_CORRELATION, _CHANCE_CORRELATION = 0.9, 0.6
_SYLLABLE_STEPS = 15
_SPEECH_DB, _ABOVE_NOISE_DB, _SILENT_DB = -25.0, 15.0, -15.0
_HELD_FRAMES = 5


@dataclass(frozen=True)
class Playout:
    """The arrays have one entry for each 10 ms of the reference."""

    delays_s: FloatArray
    """NaN where there is no speech to tell it from."""
    is_speech: NDArray[np.bool_]
    is_intact: NDArray[np.bool_]
    is_damaged: NDArray[np.bool_]
    """Where speech is silent, or stands clear of the noise and does not match."""
    is_silent: NDArray[np.bool_]
    """Where speech is played far below its level, or not at all."""
    is_clear: NDArray[np.bool_]
    """Where speech stands so far above the device's noise that damage to it would show."""
    correlations: FloatArray
    gains_db: FloatArray
    """Against the usual gain."""
    heard_db: FloatArray
    """The level that was played, in the whole band."""
    frames: FrameMatches | None = None
    """How each packet's frame sounded at the `delays_around` it. None if no speech is intact."""


def trace_playout(
    reference: FloatArray, recording: FloatArray, sample_rate: int, sentence_delays_s: Sequence[float | None]
) -> Playout:
    """Follows the delay inside each 4 s window, and finds the speech that was not played as it was sent.

    `reference` should have been through the codec, so that coding noise is not taken for concealment. A loss
    that falls in a pause, or is concealed well enough to match the waveform, leaves nothing to find.
    """
    reference, recording = (
        resample(reference, sample_rate, TRACING_RATE),
        resample(recording, sample_rate, TRACING_RATE),
    )
    size = round(WINDOW_S * TRACING_RATE)
    expected_s = next((delay_s for delay_s in sentence_delays_s if delay_s is not None), 0.0)
    windows = []
    for index, delay_s in enumerate(sentence_delays_s):
        expected_s = expected_s if delay_s is None else delay_s
        start_s = index * WINDOW_S
        sentence = excerpt(reference, index * size, size)
        track_s, match, is_known = _follow(sentence, recording, start_s + expected_s, delay_s is not None)
        known = np.full(len(track_s), is_known)
        windows.append((track_s - start_s, match.correlations, match.gains_db, match.levels_db, known))
    delays_s, correlations, gains_db, levels_db, known = (np.concatenate(part) for part in zip(*windows, strict=True))

    is_speech = levels_db > _SPEECH_DB
    good = is_speech & known & (correlations > 0.7)
    noise_db, least_correlation = -np.inf, 0.9
    if good.any():
        gains_db = gains_db - np.median(gains_db[good])
        noise_db = np.quantile((levels_db + gains_db)[known], 0.1)
        # A device that filters or distorts never matches perfectly; what counts is a fall from its usual match.
        least_correlation = np.clip(1 - 5 * (1 - np.median(correlations[good])), 0.5, 0.9)
    is_silent = is_speech & (gains_db < _SILENT_DB)
    is_clear = is_speech & (levels_db > noise_db + _ABOVE_NOISE_DB)
    is_damaged = is_silent | (is_clear & (correlations < least_correlation))
    is_intact = is_speech & known & ~is_damaged

    heard_db = _heard_db(recording, delays_s)
    delays_s = np.where(is_speech & known, delays_s, np.nan)
    playout = Playout(delays_s, is_speech, is_intact, is_damaged, is_silent, is_clear, correlations, gains_db, heard_db)
    return _with_frame_matches(playout, reference, recording)


def in_pauses(is_speech: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The steps that lie in a pause. A shorter silence, as before a stop consonant, is a part of the speech."""
    is_pause = np.zeros_like(is_speech)
    for start, end in runs(~is_speech):
        is_pause[start:end] = end - start >= PAUSE_STEPS
    return is_pause


def delays_around(playout: Playout) -> tuple[FloatArray, FloatArray]:
    """For each 20 ms frame, the lesser and the greater of the delays heard before and after it.

    Some speech must be intact.
    """
    heard = np.flatnonzero(playout.is_intact)
    # Damaged speech can fit a wrong delay for a moment, so a delay counts only if it held for a while.
    holds = np.cumsum(np.abs(np.diff(playout.delays_s[heard], prepend=0)) >= SMALLEST_CHANGE_S)
    lengths = np.bincount(holds)
    heard = heard[lengths[holds] >= min(_HELD_FRAMES, lengths.max())]
    steps = np.arange(0, len(playout.is_intact), 2)
    before = heard[np.maximum(np.searchsorted(heard, steps) - 1, 0)]
    after = heard[np.minimum(np.searchsorted(heard, steps + 2), len(heard) - 1)]
    before_s = playout.delays_s[before]
    after_s = playout.delays_s[after]
    # A buffer shrinks in pauses. The lesser delay on a pause's other side says nothing of this frame.
    quiet = np.cumsum(~playout.is_speech)
    ends_speech = (quiet[after] - quiet[steps] >= PAUSE_STEPS) & (quiet[steps] - quiet[before] < PAUSE_STEPS)
    return np.where(ends_speech, before_s, np.minimum(before_s, after_s)), np.maximum(before_s, after_s)


def _follow(
    sentence: FloatArray, recording: FloatArray, around_s: float, is_found: bool
) -> tuple[FloatArray, FrameMatch, bool]:
    """A sentence's track of delays, its match along that, and whether the recording holds it at all."""
    tries = []
    for reach_s in _REACHES_S:
        aligner = Aligner(sentence, recording, TRACING_RATE, around_s, reach_s)
        track_s = aligner.delays_s(closely=True)
        match = aligner.match(track_s)
        correlations = match.correlations[match.levels_db > _SPEECH_DB]
        tries.append((int(np.sum(correlations > _SURE_CORRELATION)), track_s, match))
        sums = np.cumsum(correlations)
        if np.all(sums[_SYLLABLE_STEPS:] - sums[:-_SYLLABLE_STEPS] > _CHANCE_CORRELATION * _SYLLABLE_STEPS):
            break
    # A wider search finds more chance likenesses too, so it counts only if it finds a syllable's worth of speech.
    sure, track_s, match = tries[-1] if tries[-1][0] >= tries[0][0] + _SYLLABLE_STEPS else tries[0]
    # Constant time scaling can leave a sentence with no one delay, although nearly all of it was played.
    if is_found or 2 * sure > len(correlations):
        return track_s, match, True
    track_s = np.full(len(track_s), around_s)
    return track_s, aligner.match(track_s), False


def _with_frame_matches(playout: Playout, reference: FloatArray, recording: FloatArray) -> Playout:
    if not playout.is_intact.any():
        return playout
    has_speech = playout.is_speech[::2] | playout.is_speech[1::2]
    return replace(playout, frames=match_frames(reference, recording, has_speech, *delays_around(playout)))


def _heard_db(recording: FloatArray, delays_s: FloatArray) -> FloatArray:
    """The level played for each frame. Unfiltered, because a filter blurs the edges of a gap."""
    step = round(STEP_S * TRACING_RATE)
    starts = np.arange(len(delays_s)) * step + np.rint(delays_s * TRACING_RATE).astype(int)
    samples = recording[np.clip(starts[:, None] + np.arange(step), 0, len(recording) - 1)]
    return 10 * np.log10(samples.var(axis=1) + 1e-12)
