"""What a jitter buffer did, from the audio alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from .alignment import STEP_S, Aligner
from .delay import WINDOW_S
from .frame_match import RATE, FrameMatches, match_frames
from .signal import FloatArray, excerpt, resample, runs

TRACING_RATE = RATE

_REACH_S = 0.6
_SPEECH_DB, _ABOVE_NOISE_DB, _SILENT_DB, _SHARP_FALL_DB = -25.0, 15.0, -15.0, -25.0
_FADED_DB = -4.0
_SMALLEST_CHANGE_S, _LARGEST_STRETCH_S = 0.001, 0.0175
_PAUSE_FRAMES, _SPLICE_FRAMES, _BRIDGED_FRAMES = 10, 12, 3
_HELD_FRAMES = 5


@dataclass(frozen=True)
class Glitch:
    """Times are the reference's.

    A jump is a change of delay in a pause, or one too large for time scaling. A stretch is a change in speech by
    about a pitch period, in either direction. A dropout is speech replaced by silence, and a concealed span is
    speech replaced by other sound.
    """

    kind: Literal["jump", "stretch", "dropout", "concealed"]
    time_s: float
    duration_s: float
    """For a jump or stretch, the span within which it happened."""
    change_s: float = 0.0


@dataclass(frozen=True)
class Playout:
    """The arrays have one entry for each 10 ms of the reference."""

    delays_s: FloatArray
    """NaN where there is no speech to tell it from."""
    is_speech: NDArray[np.bool_]
    is_intact: NDArray[np.bool_]
    glitches: list[Glitch]
    is_silent: NDArray[np.bool_]
    """Where speech is played far below its level, or not at all."""
    frames: FrameMatches | None = None
    """How each packet's frame sounded at the `delays_around` it. None if no speech is intact."""


def trace_playout(
    reference: FloatArray, recording: FloatArray, sample_rate: int, sentence_delays_s: Sequence[float | None]
) -> Playout:
    """Follows the delay inside each 4 s window, and finds the glitches.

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
        aligner = Aligner(
            excerpt(reference, index * size, size), recording, TRACING_RATE, start_s + expected_s, _REACH_S
        )
        track_s = np.full(round(WINDOW_S / STEP_S), start_s + expected_s)
        if delay_s is not None:
            track_s = _without_excursions(aligner.delays_s(closely=True))
        match = aligner.match(track_s)
        known = np.full(len(track_s), delay_s is not None)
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
    is_damaged = is_silent | (is_speech & (levels_db > noise_db + _ABOVE_NOISE_DB) & (correlations < least_correlation))
    is_intact = is_speech & known & ~is_damaged

    changes = _changes(delays_s, is_intact, is_speech)
    spans = [
        span
        for span in _spans(is_damaged, is_silent, _heard_db(recording, delays_s))
        if not _is_splice(span, changes, gains_db)
    ]
    glitches = sorted(changes + spans, key=lambda glitch: glitch.time_s)
    playout = Playout(np.where(is_speech & known, delays_s, np.nan), is_speech, is_intact, glitches, is_silent)
    return _with_frame_matches(playout, reference, recording)


def in_pauses(is_speech: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The steps that lie in a pause. A shorter silence, as before a stop consonant, is a part of the speech."""
    is_pause = np.zeros_like(is_speech)
    for start, end in runs(~is_speech):
        is_pause[start:end] = end - start >= _PAUSE_FRAMES
    return is_pause


def delays_around(playout: Playout) -> tuple[FloatArray, FloatArray]:
    """For each 20 ms frame, the lesser and the greater of the delays heard before and after it.

    Some speech must be intact.
    """
    heard = np.flatnonzero(playout.is_intact)
    # Damaged speech can fit a wrong delay for a moment, so a delay counts only if it held for a while.
    holds = np.cumsum(np.abs(np.diff(playout.delays_s[heard], prepend=0)) >= _SMALLEST_CHANGE_S)
    lengths = np.bincount(holds)
    heard = heard[lengths[holds] >= min(_HELD_FRAMES, lengths.max())]
    steps = np.arange(0, len(playout.is_intact), 2)
    before = heard[np.maximum(np.searchsorted(heard, steps) - 1, 0)]
    after = heard[np.minimum(np.searchsorted(heard, steps + 2), len(heard) - 1)]
    before_s = playout.delays_s[before]
    after_s = playout.delays_s[after]
    # A buffer shrinks in pauses. The lesser delay on a pause's other side says nothing of this frame.
    quiet = np.cumsum(~playout.is_speech)
    ends_speech = (quiet[after] - quiet[steps] >= _PAUSE_FRAMES) & (quiet[steps] - quiet[before] < _PAUSE_FRAMES)
    return np.where(ends_speech, before_s, np.minimum(before_s, after_s)), np.maximum(before_s, after_s)


def _with_frame_matches(playout: Playout, reference: FloatArray, recording: FloatArray) -> Playout:
    if not playout.is_intact.any():
        return playout
    has_speech = playout.is_speech[::2] | playout.is_speech[1::2]
    return replace(playout, frames=match_frames(reference, recording, has_speech, *delays_around(playout)))


def _without_excursions(delays_s: FloatArray) -> FloatArray:
    """Concealment repeats earlier speech, and so fits another delay for a moment. The buffer has not moved."""
    edges = np.flatnonzero(np.abs(np.diff(delays_s)) >= _SMALLEST_CHANGE_S) + 1
    delays_s = delays_s.copy()
    for index, start in enumerate(edges):
        for end in edges[index + 1 :]:
            if end - start <= 2 * _SPLICE_FRAMES and abs(delays_s[end] - delays_s[start - 1]) < _SMALLEST_CHANGE_S:
                delays_s[start:end] = delays_s[start - 1]
    return delays_s


def _changes(delays_s: FloatArray, is_intact: NDArray[np.bool_], is_speech: NDArray[np.bool_]) -> list[Glitch]:
    frames = np.flatnonzero(is_intact)
    steps_s = np.diff(delays_s[frames])
    changes = []
    for index in np.flatnonzero(np.abs(steps_s) >= _SMALLEST_CHANGE_S):
        start, end = int(frames[index]) + 1, int(frames[index + 1])
        in_pause = np.count_nonzero(~is_speech[start:end]) >= _PAUSE_FRAMES
        is_jump = in_pause or abs(steps_s[index]) > _LARGEST_STRETCH_S
        changes.append(
            Glitch("jump" if is_jump else "stretch", start * STEP_S, (end - start) * STEP_S, float(steps_s[index]))
        )
    return changes


def _heard_db(recording: FloatArray, delays_s: FloatArray) -> FloatArray:
    """The level played for each frame. Unfiltered, because a filter blurs the edges of a gap."""
    step = round(STEP_S * TRACING_RATE)
    starts = np.arange(len(delays_s)) * step + np.rint(delays_s * TRACING_RATE).astype(int)
    samples = recording[np.clip(starts[:, None] + np.arange(step), 0, len(recording) - 1)]
    return 10 * np.log10(samples.var(axis=1) + 1e-12)


def _spans(is_damaged: NDArray[np.bool_], is_silent: NDArray[np.bool_], heard_db: FloatArray) -> list[Glitch]:
    bridged = is_damaged.copy()
    for start, end in runs(~is_damaged)[1:-1]:
        bridged[start:end] = end - start <= _BRIDGED_FRAMES
    spans = []
    for start, end in runs(bridged):
        # Concealment fades out. A dropout begins with a sharp fall, or is silent for nearly all its length.
        opening_db = heard_db[max(start - 1, 0) : min(start + 4, end)]
        falls = opening_db.min() - opening_db[: opening_db.argmin() + 1].max() < _SHARP_FALL_DB
        is_dropout = falls or is_silent[start:end].mean() >= 0.8
        if is_dropout or end - start > 1:
            spans.append(Glitch("dropout" if is_dropout else "concealed", start * STEP_S, (end - start) * STEP_S))
    return spans


def _is_splice(span: Glitch, changes: list[Glitch], gains_db: FloatArray) -> bool:
    """Whether a mismatch is only time scaling: short, next to a change of delay, and at the full level."""
    first, frames = round(span.time_s / STEP_S), round(span.duration_s / STEP_S)
    if span.kind != "concealed" or frames > 2 * _SPLICE_FRAMES or gains_db[first : first + frames].min() < _FADED_DB:
        return False
    near_s = _SPLICE_FRAMES * STEP_S
    return any(
        change.time_s - near_s <= span.time_s + span.duration_s
        and span.time_s <= change.time_s + change.duration_s + near_s
        for change in changes
    )
