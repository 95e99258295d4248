"""The quality score: audible differences, pooled over time and mapped to the 1 to 5 scale."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..alignment import STEP_S, Aligner
from ..delay import overall_delay_s
from ..signal import FloatArray, SignalError, as_signal, excerpt, resample
from .hearing import Differences, hear
from .pieces import scored_pieces

VERSIONS = (1,)
WORST = 1.0

_REACH_S = 1.2
_SHORTEST_S = 0.25
_FEWEST_PAUSE_FRAMES = 50


@dataclass(frozen=True)
class Mapping:
    """score = 1 + (best - 1) exp(-distance ** exponent), the distance being the norm of the weighted terms."""

    best: float
    exponent: float
    weights: tuple[float, ...]

    def __call__(self, terms: FloatArray) -> FloatArray:
        distance = np.linalg.norm(terms * np.array(self.weights), axis=-1)
        return WORST + (self.best - WORST) * np.exp(-(distance**self.exponent))


@dataclass(frozen=True)
class Quality:
    mos: float
    distortion: FloatArray
    """For each 10 ms of the reference, the weighted sum of the differences that make the score. 0 is inaudible."""


@cache
def mapping(version: int) -> Mapping:
    if version not in VERSIONS:
        raise SignalError(f"The quality score has no version {version}. Choose from {', '.join(map(str, VERSIONS))}.")
    fitted = json.loads(Path(__file__).with_name(f"coefficients_{version}.json").read_text(encoding="utf-8"))
    return Mapping(fitted["best"], fitted["exponent"], tuple(fitted["weights"].values()))


def pooled_terms(differences: Differences) -> FloatArray:
    """Flutter, added, lost, restless and colouration, each as one number."""
    speech = np.count_nonzero(differences.in_speech)
    pause = max(len(differences.in_speech) - speech, _FEWEST_PAUSE_FRAMES)
    return np.array(
        [
            differences.flutter.sum() / speech,
            np.sqrt(differences.added.sum() / speech),
            differences.lost.sum() / speech,
            np.sqrt(np.square(differences.restless).sum() / pause),
            differences.colouration,
        ]
    )


def quality_score(reference: ArrayLike, degraded: ArrayLike, sample_rate: int, *, version: int = 1) -> float:
    """Predicts the listening quality of `degraded`, from 1 (bad) to 4.64 (as good as the reference).

    Takes mono speech at 8 to 48 kHz, at any level and with any delay. It was fitted to and validated against
    listeners on wideband speech. Narrowband scores were only compared with PESQ, and nothing above 8 kHz is heard.
    Speech of more than 20 s is scored in pieces of about 8 s, which are averaged. It is not ITU-T P.863.

    Args:
        reference: The clean speech.
        degraded: What was heard.
        sample_rate: Of both signals, in Hz.
        version: Of the score. Scores compare only within one version.

    Returns:
        The predicted mean opinion score.

    Raises:
        SignalError: The reference is silent or too short, or there is no such version or sample rate.

    Example:
        >>> import numpy as np
        >>> sound = np.random.default_rng(0).normal(0, 0.1, 3 * 16000)
        >>> round(quality_score(sound, sound / 2, 16000), 2)
        4.64
        >>> quality_score(sound, sound * (np.arange(len(sound)) % 4000 > 1000), 16000) < 3  # with gaps
        True
    """
    pieces = scored_pieces(reference, degraded, sample_rate)
    return float(np.mean([assess(*piece, sample_rate, version).mos for piece in pieces]))


def assess(reference: ArrayLike, degraded: ArrayLike, sample_rate: int, version: int = 1) -> Quality:
    """The score of up to 20 s of speech, and the distortion over time behind it."""
    to_score, differences = mapping(version), compare(reference, degraded, sample_rate)
    per_frame = np.stack([differences.flutter, differences.added, differences.lost, differences.restless], axis=1)
    distortion = np.bincount(differences.reference_frames, per_frame @ np.array(to_score.weights[:4]))
    return Quality(_score(differences, to_score), distortion.astype(float))


def score_in_step(reference: FloatArray, degraded: FloatArray, sample_rate: int, delay_s: float) -> float:
    """The score of a short clip whose delay is known and constant, which saves the time of aligning it."""
    reference, degraded, rate = _prepare(reference, degraded, sample_rate)
    differences = hear(reference, degraded, rate, np.full(round(len(reference) / rate / STEP_S), delay_s))
    return _score(differences, mapping(VERSIONS[-1]))


def _score(differences: Differences, to_score: Mapping) -> float:
    return WORST if differences.is_silent else float(to_score(pooled_terms(differences)))


def _prepare(reference: ArrayLike, degraded: ArrayLike, sample_rate: int) -> tuple[FloatArray, FloatArray, int]:
    """Checks both signals, and brings them to the model's rate and to a range of 1 with no offset."""
    rate = 8000 if sample_rate == 8000 else 16000
    signals = []
    for samples, role in ((reference, "reference"), (degraded, "degraded signal")):
        signal = as_signal(samples, role)
        centred = np.subtract(signal, signal.mean(dtype=float), dtype=np.float32)
        spread = centred.max() - centred.min()
        centred *= 1 / spread if spread else 0
        signals.append(resample(centred, sample_rate, rate))
    if len(signals[0]) < _SHORTEST_S * rate:
        raise SignalError(f"The reference is shorter than {_SHORTEST_S} s.")
    if not signals[0].any():
        raise SignalError("The reference is silent.")
    return signals[0], excerpt(signals[1], 0, max(rate, len(signals[1]))), rate


def compare(reference: ArrayLike, degraded: ArrayLike, sample_rate: int) -> Differences:
    wanted, heard, rate = _prepare(reference, degraded, sample_rate)
    aligner = Aligner(wanted, heard, rate, overall_delay_s(wanted, heard, rate), _REACH_S)
    return hear(wanted, heard, rate, aligner.delays_s())
