"""P.501's sequences and the standard's noises: the user's files where they are given, and stand-ins for the rest."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from ....analysis import speech_level, stand_ins
from ....analysis.signal import FloatArray, resample
from ....scenarios.bench import FULL_RATE
from ....scenarios.procedure import Sound
from ....scenarios.sequences import SEQUENCES
from ...errors import InputError
from ..audio_files import read_audio
from ..audio_formats import opened
from .sentences import SUFFIXES, SentenceSet

_NOISE_S = 30.0


@dataclass(frozen=True)
class CellSounds:
    """Implements `scenarios.procedure.Sounds`, with no file to read. What the user has not given is generated."""

    speech: SentenceSet
    sequences: Mapping[str, Sound]
    noises: Mapping[str, Sound]

    def sequence(self, name: str) -> Sound:
        return self.sequences.get(name) or _generated_sequence(self.speech, name)

    def noise(self, name: str, kind: str) -> Sound:
        if name in self.noises:
            return self.noises[name]
        noise = stand_ins.ambient_noise(kind, _at_full_rate(self.speech), FULL_RATE, _NOISE_S, sum(name.encode()))
        return Sound(noise, ("generated noise stands in for the standard's recording",))


@lru_cache(maxsize=1)
def _at_full_rate(speech: SentenceSet) -> list[FloatArray]:
    return [resample(sentence.samples, sentence.sample_rate, FULL_RATE) for sentence in speech.sentences]


@lru_cache(maxsize=len(SEQUENCES))
def _generated_sequence(speech: SentenceSet, name: str) -> Sound:
    wanted = SEQUENCES[name]
    return Sound(wanted.stand_in(_at_full_rate(speech)), (f"generated speech stands in for {wanted.title}",))


def _files(folder: Path | None, suffixes: set[str]) -> list[Path]:
    paths = folder.iterdir() if folder and folder.is_dir() else ()
    return sorted(path for path in paths if path.suffix.lower() in suffixes)


def _read_tracks(path: Path) -> list[FloatArray]:
    """The channels of a recording of noise."""
    with warnings.catch_warnings(action="ignore"), opened(path, None) as source:  # reading it will warn
        count = source.channels
    tracks = [read_audio(path, channel=channel) for channel in range(1, count + 1)]
    first, rate = tracks[0]
    if len(first) < rate or not np.ptp(first):
        raise InputError(f"{path}: the noise is silent, or shorter than 1 s.")
    return [resample(samples, rate, FULL_RATE) for samples, _ in tracks]


class SoundLibrary:
    """The user's folders of speech and noise, in which sounds are found by their names."""

    def __init__(self, speech: SentenceSet, speech_folder: Path | None, noise_folder: Path | None) -> None:
        self._speech = speech
        self._speech_files = _files(speech_folder, SUFFIXES | {".pcm"})
        self._noise_files = _files(noise_folder, SUFFIXES)
        self._sequence = cache(self._read_sequence)
        self._noise = cache(self._read_noise)
        if noise_folder and not self._noise_files:
            raise InputError(f"{noise_folder}: not a folder of WAV or FLAC files of noise.")

    def pick(self, sequences: Iterable[str], noises: Iterable[str]) -> CellSounds:
        """Reads those of these sounds that the user has."""
        return CellSounds(
            self._speech,
            {name: sound for name in sequences if (sound := self._sequence(name))},
            {name: sound for name in noises if (sound := self._noise(name))},
        )

    def _read_sequence(self, name: str) -> Sound | None:
        wanted = SEQUENCES[name]
        paths = (path for form in wanted.files for path in self._speech_files if Path(path.name.lower()).match(form))
        if not (path := next(paths, None)):
            return None
        samples, rate = read_audio(path, raw_rate=FULL_RATE if path.suffix.lower() == ".pcm" else None)
        if not 0.98 < len(samples) / rate / wanted.length_s < 1.1 or not speech_level(samples, rate).activity:
            raise InputError(f"{path}: by its name this is {wanted.title}, which is {wanted.length_s:g} s of speech.")
        return Sound(resample(samples, rate, FULL_RATE))

    def _read_noise(self, name: str) -> Sound | None:
        for path in self._noise_files:
            if path.name.lower().startswith(name.lower()):
                first, *others = _read_tracks(path)
                return Sound(first, more_tracks=tuple(others))
        return None
