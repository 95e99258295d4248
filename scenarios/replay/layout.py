"""Decides where in a call each part of a trace is played.

An episode is a stretch of events with less than a sentence of calm between them. It is moved as a whole, so that its
worst moment falls on speech, and only the calm between episodes is made longer or shorter. Every choice rests on the
events and not on the trace's ends, so a trace that is shifted gets the same layout.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...analysis.signal import FloatArray
from ...profiles.profile import AS_BAD_AS_LOST_MS
from .events import EPISODE_GAP_FRAMES, EVENT_GAP_FRAMES, Frames, Stretches, harm_ahead, is_steady
from .script import SENTENCE_FRAMES, Script

_LEAST_CALM_FRAMES = 50
# A few events in a short trace say little about their rate, so a loop of it has at least this many sentences.
# That is one more than the speech has, so that each round meets other sentences.
_SHORTEST_ROUND = 9
# Which sentence an event hits changes its cost, so the worst one gets this sentence wherever that leaves room.
_USUAL_SENTENCE = 4
# A layout need only play this share of the harm that the best one would, so that near ties decide nothing.
_ENOUGH = 0.9


@dataclass(frozen=True)
class Layout:
    """The episodes in the order of the call. A loop has each several times, and some lie outside the call."""

    starts: Frames
    stops: Frames
    """Both are frames of the trace."""
    call_starts: Frames
    worst_call_frame: int

    def harm_within(self, totals: FloatArray, script: Script) -> float:
        """The harm that falls on the counted sentences. `totals` has that of all frames before each one."""
        shifts = self.starts - self.call_starts + script.first_frame
        firsts, ends = (np.clip(shifts + frames, self.starts, self.stops) for frames in (0, script.frame_count))
        return float(np.sum(totals[ends] - totals[firsts]))


@dataclass(frozen=True)
class _Episodes:
    starts: Frames
    stops: Frames
    peaks: Frames
    """The worst moment of each."""
    worst: int
    """The index of the worst one."""
    steps: Frames
    """The sentences from each peak to the next. The last entry leads round to the first peak."""
    least_steps: Frames
    """The same, with no more calm between them than they need."""

    @classmethod
    def of(cls, stretches: Stretches, ahead: FloatArray, script: Script) -> "_Episodes":
        starts, stops = stretches.starts, stretches.stops
        peaks = np.array([start + ahead[start:stop].argmax() for start, stop in zip(starts, stops, strict=True)])
        needed = stops - peaks + np.roll(peaks - starts, -1) + _LEAST_CALM_FRAMES + np.ptp(script.spots)
        least_steps = -(-needed // SENTENCE_FRAMES)
        steps = np.maximum(np.rint(np.diff(peaks) / SENTENCE_FRAMES).astype(int), least_steps[:-1])
        round_length = max(round(len(ahead) / SENTENCE_FRAMES), _SHORTEST_ROUND)
        steps = np.append(steps, max(round_length - steps.sum(), least_steps[-1]))
        return cls(starts, stops, peaks, int(ahead[peaks].argmax()), steps, least_steps)

    def laid_out(self, script: Script, sentence: int, rounds: int = 0) -> Layout:
        """With the worst one in that sentence, and so many more rounds both before and after it."""
        sentences = np.cumsum(self.steps) - self.steps
        sentences = sentence + sentences - sentences[self.worst]
        sentences = (self.steps.sum() * np.arange(-rounds, rounds + 1)[:, None] + sentences).ravel()
        starts, stops, peaks = (np.tile(each, 2 * rounds + 1) for each in (self.starts, self.stops, self.peaks))
        worst_call_frame = int(script.spot_in(np.array(sentence)))
        return Layout(starts, stops, script.spot_in(sentences) - (peaks - starts), worst_call_frame)

    def closer(self) -> "_Episodes | None":
        """With a sentence less of the longest calm. None if there is none to spare."""
        spare = (self.steps - self.least_steps)[:-1]
        if not spare.any():
            return None
        steps = self.steps.copy()
        steps[spare.argmax()] -= 1
        steps[-1] += 1
        return replace(self, steps=steps)


def lay_out(harm: FloatArray, delays_ms: FloatArray, script: Script) -> Layout:
    """Plays all the events if they fit into the counted sentences, and else the worst one and those around it."""
    if not harm.any():  # its small peaks are then all that there is to go by
        ahead = harm_ahead(delays_ms, delays_ms - delays_ms.min(), goes_round=True)
        episode = _Episodes.of(Stretches.all_of(harm), ahead, script)
        return _end_to_end(episode, len(harm), script, _by_preference(script)[0])
    totals = np.append(0, np.cumsum(np.minimum(harm, AS_BAD_AS_LOST_MS)))
    if is_steady(harm):
        return _steadily(harm, harm_ahead(delays_ms, harm, goes_round=True), totals, script)
    stretches = Stretches.disturbed(harm, EPISODE_GAP_FRAMES)
    episodes = _Episodes.of(stretches, harm_ahead(delays_ms, harm), script)
    return _episode_by_episode(episodes, stretches.extent, totals, script)


def _steadily(harm: FloatArray, ahead: FloatArray, totals: FloatArray, script: Script) -> Layout:
    bursts = Stretches.disturbed(harm, 1)
    stretch, period = Stretches.all_of(harm), len(harm)
    if len(harm) - bursts.extent > 1.5 * bursts.gaps.max() + EVENT_GAP_FRAMES:
        # The calm at its ends is unlike the rest, and a usual gap takes its place.
        stretch, period = Stretches.disturbed(harm, EPISODE_GAP_FRAMES), bursts.extent + round(bursts.gaps.mean())
    episode = _Episodes.of(stretch, ahead, script)
    if period <= script.frame_count:  # all of it is played, wherever it starts
        return _end_to_end(episode, period, script, _by_preference(script)[0])
    # The other end only fills what room is left, since a shift changes where its events fall.
    harms = _harms_by_sentence(partial(episode.laid_out, script), totals, script)
    enough = _ENOUGH * max(harms.values())
    return _end_to_end(episode, period, script, min(each for each, played in harms.items() if played >= enough))


def _episode_by_episode(episodes: _Episodes, extent: int, totals: FloatArray, script: Script) -> Layout:
    enough = totals[-1] * (1 - 1e-9 if extent <= script.frame_count else _ENOUGH)
    # A trace of the call's own length gives up calm, and not events, for the sentences in which the buffer settles.
    may_shorten = extent <= script.first_frame + script.frame_count
    harms = _harms_by_sentence(partial(episodes.laid_out, script), totals, script)
    while may_shorten and max(harms.values()) < enough and (closer := episodes.closer()):
        episodes = closer
        harms = _harms_by_sentence(partial(episodes.laid_out, script), totals, script)
    if max(harms.values()) < enough:
        enough = _ENOUGH * max(harms.values())
    sentence = next(sentence for sentence, harm in harms.items() if harm >= enough)
    round_length = int(episodes.steps.sum())
    rounds = len(script.counted) // round_length + 1 if round_length < len(script.counted) else 0
    return episodes.laid_out(script, sentence, rounds)


def _end_to_end(episode: _Episodes, period: int, script: Script, sentence: int) -> Layout:
    """A steady trace is one episode, which goes round wherever it leaves room in the call."""
    once = episode.laid_out(script, sentence)
    rounds = script.frame_count // period + 1
    shifts = period * np.arange(-rounds, rounds + 1)
    starts, stops = (np.repeat(each, len(shifts)) for each in (once.starts, once.stops))
    return Layout(starts, stops, once.call_starts[0] + shifts, once.worst_call_frame)


def _by_preference(script: Script) -> list[int]:
    """The sentences that the worst event may fall on."""
    return sorted(script.counted, key=lambda sentence: abs(sentence % len(script.spots) - _USUAL_SENTENCE))


def _harms_by_sentence(at_sentence: Callable[[int], Layout], totals: FloatArray, script: Script) -> dict[int, float]:
    """The harm that is played with the worst event in each sentence, in the order of preference."""
    return {sentence: at_sentence(sentence).harm_within(totals, script) for sentence in _by_preference(script)}
