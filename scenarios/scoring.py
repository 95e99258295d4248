"""Hands speech to a scorer, one sentence pair at a time."""

from collections.abc import Iterable

import numpy as np

from ..analysis.quality.pieces import scored_pieces
from ..analysis.quality.score import WORST, quality_score
from ..analysis.signal import FloatArray
from .bench import FULL_RATE, Interface, Point
from .ear import corrected, ear_correction
from .procedure import ScoreError, Scorer
from .results import Findings

UNHEARD_REFERENCE = "speech is missing even with no impairment, and what is not heard cannot get worse"


def scoring_rate(scorer: Scorer) -> int:
    """For speech whose reference is fullband. The built-in score hears nothing above 8 kHz."""
    return 16000 if scorer.score is quality_score else FULL_RATE


def as_heard(signal: FloatArray, sample_rate: int, point: Point, interface: Interface, found: Findings) -> FloatArray:
    """What was recorded at `point`, made fit for a scorer.

    A scorer has an outer ear of its own, so an artificial ear's signal gets the diffuse-field correction
    (TS 26.132 8.10.4.3). If the bench lacks that, the result gets a caveat. Any other signal stays as it is.
    """
    if point not in (Point.DEVICE_OUT, Point.SECOND_EAR):
        return signal
    return corrected(signal, sample_rate, ear_correction("diffuse_field", interface, found))


def score_each(
    pairs: Iterable[tuple[FloatArray, FloatArray]], sample_rate: int, scorer: Scorer
) -> tuple[list[float | None], list[str]]:
    """A score for each reference and degraded signal, and the cause of each that is missing."""
    scores: list[float | None] = []
    failures = []
    for reference, degraded in pairs:
        try:
            # Other scorers refuse silence, which would leave a dropout out of the mean.
            scores.append(scorer.score(reference, degraded, sample_rate) if np.ptp(degraded) else WORST)
        except ScoreError as error:
            scores.append(None)
            failures.append(f"pair {len(scores)}: {error}")
    return scores, failures


def score_speech(
    reference: FloatArray, recording: FloatArray, sample_rate: int, scorer: Scorer
) -> tuple[list[float | None], list[str]]:
    """`score_each` for speech of any length, with any delay."""
    return score_each(scored_pieces(reference, recording, sample_rate), sample_rate, scorer)
