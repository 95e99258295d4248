"""Finds the sentences in a folder of speech."""

import hashlib
import re
import warnings
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from ....analysis import speech_level
from ....analysis.delay import WINDOW_S
from ....analysis.signal import FloatArray, block_powers, runs
from ....scenarios.stimuli import sentence_window
from ...errors import InputError
from ..audio_files import read_audio

SUFFIXES = {".wav", ".flac", ".aif", ".aiff", ".ogg", ".w64", ".rf64", ".caf", ".au"}
_STEP_S = 0.01  # speech is found, and cut, in steps of this length
_SHORTEST_PAUSE_S, _SHORTEST_SENTENCE_S = 0.15, 0.3
_MARGIN_STEPS = 20  # kept before and after a sentence, where there is room
_WINDOW_STEPS = round(WINDOW_S / _STEP_S)


@dataclass(frozen=True)
class Sentence:
    """One sentence, at the level and the sample rate of its file."""

    samples: FloatArray = field(compare=False)
    sample_rate: int
    digest: str = field(init=False)
    """A hash of the samples and their rate, which identifies the sentence in a cache and in comparisons."""

    def __post_init__(self) -> None:
        content = self.samples.astype("<f4").tobytes() + b"%d" % self.sample_rate
        object.__setattr__(self, "digest", hashlib.sha256(content).hexdigest()[:16])

    def window(self, sample_rate: int) -> FloatArray:
        """The sentence as a test plays it: at -16 dBm0, in a window of 4 s."""
        window = sentence_window(self.samples, self.sample_rate, sample_rate)
        if np.abs(window).max() > 1:
            warnings.warn("A sentence's peaks are clipped at -16 dBm0.", stacklevel=2)
        return window


@dataclass(frozen=True)
class SentenceSet:
    """The sentences of a run, with the names of their files and a description for the report."""

    description: str
    files: tuple[str, ...]
    sentences: tuple[Sentence, ...]
    is_p501: bool = False


def load_speech(folder: Path | None = None) -> SentenceSet:
    """The sentences of a folder's audio files in the order of their names, or the built-in ones.

    Where a folder holds sentence pairs of P.501 Annex C under their ITU names, only those are taken.
    """
    if folder is None:
        paths = sorted(Path(__file__).parent.glob("synthetic_*.flac"))
        sentences = tuple(Sentence(*read_audio(path)) for path in paths)
        return SentenceSet("built-in synthetic speech, not P.501", tuple(path.name for path in paths), sentences)
    if not folder.exists():
        raise InputError(f"{folder}: no such folder of speech.")
    paths = [folder]
    if folder.is_dir():
        paths = [path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES and path.name[0] != "."]
    if not paths and any(folder.glob("[Pp]501_[Dd]_*")):  # raw pairs, for the tests that play those
        return load_speech()
    if not paths:
        raise InputError(f"{folder}: no audio files. Give a folder of WAV or FLAC files.")
    # Numbers are padded with zeros, so that 2.wav comes before 10.wav.
    paths.sort(key=lambda path: re.sub("[0-9]+", lambda number: number[0].zfill(12), path.name.lower()))
    annex_c = [path for path in paths if path.name.upper().startswith("P501_C_")]
    for preferred in ("_english_", "_fb_"):
        annex_c = [path for path in annex_c if preferred in path.name.lower()] or annex_c
    paths = annex_c or paths
    sentences = tuple(sentence for path in paths for sentence in _sentences_of(path))
    is_p501 = bool(annex_c) and len(sentences) == 8
    description = "the sentence pairs of P.501 Annex C" if is_p501 else f"{len(sentences)} of the user's sentences"
    return SentenceSet(description, tuple(path.name for path in paths), sentences, is_p501)


def _sentences_of(path: Path) -> list[Sentence]:
    """Cuts a file at its longest pauses, until every piece of speech fits a 4 s window."""
    samples, rate = read_audio(path)
    step = round(_STEP_S * rate)
    level_dbov = speech_level(samples, rate).active_level_dbov
    powers = block_powers(samples, step)
    bursts = [] if level_dbov is None else runs(powers > 10 ** ((level_dbov - 22) / 10))

    def split(bursts: list[tuple[int, int]], first: int, last: int) -> list[Sentence]:
        """The sentences in these bursts of speech. Their margins stay between the steps `first` and `last`."""
        start, end = bursts[0][0], bursts[-1][1]
        if end - start <= _WINDOW_STEPS:
            if sum(b - a for a, b in bursts) < _SHORTEST_SENTENCE_S / _STEP_S:  # a click or a breath
                return []
            margin = min(_MARGIN_STEPS, (_WINDOW_STEPS - (end - start)) // 2)
            piece = samples[max(start - margin, first) * step : min(end + margin, last) * step]
            return [Sentence(_faded(piece, step), rate)]
        pauses = [after[0] - before[1] for before, after in pairwise(bursts)]
        if max(pauses, default=0) < _SHORTEST_PAUSE_S / _STEP_S:
            raise InputError(
                f"{path}: the speech from {start * _STEP_S:.1f} s runs for {(end - start) * _STEP_S:.1f} s with no "
                f"pause. A sentence must fit in {WINDOW_S:g} s."
            )
        cut = int(np.argmax(pauses)) + 1
        middle = (bursts[cut - 1][1] + bursts[cut][0]) // 2
        return split(bursts[:cut], first, middle) + split(bursts[cut:], middle, last)

    sentences = split(bursts, 0, len(powers)) if bursts else []
    if not sentences:
        raise InputError(f"{path}: the file is silent, or holds no speech.")
    return sentences


def _faded(samples: FloatArray, length: int) -> FloatArray:
    """The samples, faded in and out over `length` of them so that a cut makes no click."""
    positions = np.arange(len(samples))
    return (samples * np.minimum(np.minimum(positions, positions[::-1]) / length, 1)).astype(np.float32)
