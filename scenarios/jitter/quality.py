"""Quality by sentence pair, and its loss against the reference condition (TS 26.132 8.10.4.3)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...analysis.delay import SILENT_REFERENCE, WINDOW_S, Delay
from ...analysis.quality.score import WORST, assess, quality_score, score_in_step
from ...analysis.signal import FloatArray, excerpt, resample_steeply
from ...rtp.codecs import Codec
from ..bench import FULL_RATE, Point, Recording
from ..ear import ear_correction
from ..missing import Mask
from ..procedure import Context, Scorer
from ..results import Findings
from ..scoring import UNHEARD_REFERENCE, score_each
from .delays import converged
from .room import allow_for_noise

NO_REFERENCE = "the reference call, which has no recording"


@dataclass(frozen=True)
class PairScores:
    scores: list[float | None]
    failures: list[str]
    distortion: FloatArray
    """From the built-in model whatever the scorer, for each 10 ms of the speech."""
    is_whole: list[bool]
    """For each pair, whether both sentences are in the recording."""
    built_in: list[float]
    """The built-in score of each pair whatever the scorer, and that of a last sentence with no partner."""
    of_the_codec: Sequence[float] = ()
    """The same for the codec alone. Only the reference call has them."""
    is_intact: Mask | None = None
    """Only of the reference call too: for each 10 ms, whether it holds the speech that was sent."""
    noise_cost: float = 0.0
    """Only of the reference call at an acoustic interface: `room.noise_cost`."""


def clean_sentences(recording: Recording) -> list[FloatArray]:
    """The distinct sentences at `FULL_RATE`, from before the band limit. Early releases did not store them."""
    if Point.CLEAN not in recording.audio:
        return []
    clean, size = recording.audio[Point.CLEAN], round(WINDOW_S * FULL_RATE)
    return [excerpt(clean, index * size, size) for index in range(round(recording.call.marks["cycle_s"] / WINDOW_S))]


def score_pairs(
    speech: FloatArray,
    recorded: FloatArray,
    sample_rate: int,
    delays: Sequence[Delay],
    scorer: Scorer,
    clean: Sequence[FloatArray] = (),
) -> PairScores:
    """Scores each pair in its own stretch of the recording. Both signals begin where the speech does.

    A last sentence with no partner gets no score. With `clean_sentences`, those are the scorer's reference.
    """
    pairs = []
    usual_s = float(np.median([delay.delay_s for delay in delays if delay.delay_s is not None] or [0]))
    for first in range(0, len(delays), 2):
        pair = delays[first : first + 2]
        found_s = [delay.delay_s for delay in pair if delay.delay_s is not None] or [usual_s]
        start, size = round(first * WINDOW_S * sample_rate), round(len(pair) * WINDOW_S * sample_rate)
        reference = excerpt(speech, start, size)
        growth = max(round((found_s[-1] - found_s[0]) * sample_rate), -size // 4)
        pairs.append((reference, excerpt(recorded, start + round(found_s[0] * sample_rate), size + growth)))
    built_in = [assess(*pair, sample_rate) for pair in pairs]
    distortion = np.concatenate([quality.distortion for quality in built_in])
    is_there = [delay.delay_s is not None or delay.reason == SILENT_REFERENCE for delay in delays]
    is_whole = [one and other for one, other in zip(is_there[::2], is_there[1::2], strict=False)]
    ours = [quality.mos for quality in built_in]
    if scorer.score is quality_score:
        return PairScores([*ours[: len(is_whole)]], [], distortion, is_whole, ours)
    whole = pairs[: len(is_whole)]
    if not clean:
        return PairScores(*score_each(whole, sample_rate, scorer), distortion, is_whole, ours)
    fullband = (
        (
            np.concatenate([clean[number % len(clean)] for number in (2 * index, 2 * index + 1)]),
            resample_steeply(degraded, sample_rate, FULL_RATE),
        )
        for index, (_, degraded) in enumerate(whole)
    )
    return PairScores(*score_each(fullband, FULL_RATE, scorer), distortion, is_whole, ours)


def no_reference(like: PairScores, steps: int) -> PairScores:
    """Takes the place of a reference call that is not there, so that what needs none can still be measured."""
    pairs = len(like.scores)
    distortion, is_intact = np.zeros_like(like.distortion), np.zeros(steps, bool)
    return PairScores([None] * pairs, [NO_REFERENCE], distortion, [False] * pairs, [], is_intact=is_intact)


def score_codec(speech: FloatArray, coded: FloatArray, codec: Codec, sentences: int, distinct: int) -> list[float]:
    """The built-in score of each pair through the codec alone. The speech repeats after `distinct` sentences."""
    size, known = round(WINDOW_S * codec.sample_rate), dict[tuple[int, int], float]()
    scores = []
    for first in range(0, sentences, 2):
        count = min(2, sentences - first)
        if (key := (first % distinct, count)) not in known:
            clean, decoded = (excerpt(signal, first * size, count * size) for signal in (speech, coded))
            known[key] = score_in_step(clean, decoded, codec.sample_rate, codec.lag_s)
        scores.append(known[key])
    return scores


def _add_kept_quality(found: Findings, reference: PairScores, first: int) -> None:
    """A loss counts from the clean call, so a device that ruins all speech has none."""
    clean_mos = float(np.mean(reference.built_in[first:]))
    codec_mos = float(np.mean(reference.of_the_codec[first:]))
    found.add("codec_mos", codec_mos)
    found.add("kept_quality_percent", 100 * (clean_mos - WORST) / max(codec_mos - WORST, 0.01))


def add_caveats_on_scoring(found: Findings, recording: Recording, context: Context) -> None:
    """Says what the scorer lacked of that which 8.10.4.3 asks for."""
    ear_correction("diffuse_field", context.interface, found)
    if context.scorer.takes_fullband and Point.CLEAN not in recording.audio:
        found.caveats.append("the scorer's reference is limited to the codec's band, since the run holds no other")


def add_quality(found: Findings, test: PairScores, reference: PairScores, sentences: int) -> None:
    clean = reference.scores
    losses = [
        None if a is None or b is None or not is_whole else a - b
        for a, b, is_whole in zip(clean, test.scores, reference.is_whole, strict=True)
    ]
    first = converged(sentences).start // 2
    failures = test.failures or reference.failures
    reason = "quality needs a pair of sentences" if all(reference.is_whole) else UNHEARD_REFERENCE
    reason = f"no score for {failures[0]}" if failures else reason

    def mean(values: Sequence[float | None]) -> float | None:
        known = [value for value in values[first:] if value is not None]
        return float(np.mean(known)) if known else None

    known = [loss for loss in losses[first:] if loss is not None]
    if not losses:
        found.inapplicable |= {"mos", "quality_loss", "max_quality_loss"}
    found.add("mos", mean(test.scores), reason)
    found.add("reference_mos", mean(clean), reason)
    found.add("quality_loss", mean(losses), reason)
    found.add("min_quality_loss", min(known, default=None), reason)
    found.add("max_quality_loss", max(known, default=None), reason)
    found.add("pair_scores", test.scores, reason)
    found.add("pair_quality_losses", losses, reason)
    allow_for_noise(found, reference.noise_cost)
    if reference.built_in:
        _add_kept_quality(found, reference, first)
    if failures and len(known) < len(losses[first:]):  # a scorer tends to give up on the worst speech
        found.doubts |= dict.fromkeys(("mos", "quality_loss", "max_quality_loss"), reason)
    if len(known) < len(losses[first:]):
        found.notes.append(f"Quality loss is over {len(known)} of {len(losses[first:])} pairs; {reason}.")
