"""P.501's sequences and the standard's noises: the user's files where they are given, and stand-ins for the rest."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

import numpy as np

from ....analysis import speech_level, stand_ins
from ....analysis.signal import FloatArray, resample
from ....scenarios.bench import FULL_RATE
from ....scenarios.procedure import Sound
from ....scenarios.sequences import SEQUENCES
from ...errors import InputError
from ..audio_files import read_audio
from .sentences import SUFFIXES, Speech

_NOISE_S = 30.0


def _files(folder: Path | None, suffixes: set[str]) -> list[Path]:
    paths = folder.iterdir() if folder and folder.is_dir() else ()
    return sorted(path for path in paths if path.suffix.lower() in suffixes)


class SoundLibrary:
    """Implements `scenarios.procedure.Sounds`."""

    def __init__(self, speech: Speech, speech_folder: Path | None, noise_folder: Path | None) -> None:
        self._speech, self._made = speech, dict[str, Sound]()
        self._speech_files, self._noise_files = (
            _files(speech_folder, SUFFIXES | {".pcm"}),
            _files(noise_folder, SUFFIXES),
        )
        self._noises: dict[str, Sound] = {}
        if noise_folder and not self._noise_files:
            raise InputError(f"{noise_folder}: not a folder of WAV or FLAC files of noise.")

    @cached_property
    def _sentences(self) -> list[FloatArray]:
        return [resample(sentence.samples, sentence.sample_rate, FULL_RATE) for sentence in self._speech.sentences]

    def portable(self, sequences: Iterable[str], noises: Iterable[str]) -> "SoundLibrary":
        """One that has these of the user's sounds in it, and reads no file."""
        copy = SoundLibrary(self._speech, None, None)
        copy._made = {name: sound for name in sequences if not (sound := self.sequence(name)).caveats}
        given = [
            name for name in noises if any(path.name.lower().startswith(name.lower()) for path in self._noise_files)
        ]
        copy._noises = {name: self.noise(name, "") for name in given}
        return copy

    def sequence(self, name: str) -> Sound:
        if name not in self._made:
            wanted = SEQUENCES[name]
            paths = [
                path
                for pattern in wanted.files
                for path in self._speech_files
                if Path(path.name.lower()).match(pattern)
            ]
            if paths:
                samples, rate = read_audio(paths[0], raw_rate=FULL_RATE if paths[0].suffix.lower() == ".pcm" else None)
                if not 0.98 < len(samples) / rate / wanted.length_s < 1.1 or not speech_level(samples, rate).activity:
                    raise InputError(
                        f"{paths[0]}: by its name this is {wanted.title}, which is {wanted.length_s:g} s of speech."
                    )
                self._made[name] = Sound(resample(samples, rate, FULL_RATE))
            else:
                self._made[name] = Sound(
                    wanted.stand_in(self._sentences), (f"generated speech stands in for {wanted.title}",)
                )
        return self._made[name]

    def noise(self, name: str, kind: str) -> Sound:
        """Of a recording with several channels, the first is taken."""
        if name in self._noises:
            return self._noises[name]
        for path in self._noise_files:
            if path.name.lower().startswith(name.lower()):
                samples, rate = read_audio(path, channel=1)
                if len(samples) < rate or not np.ptp(samples):
                    raise InputError(f"{path}: the noise is silent, or shorter than 1 s.")
                return Sound(resample(samples, rate, FULL_RATE))
        noise = stand_ins.ambient_noise(kind, self._sentences, FULL_RATE, _NOISE_S, sum(name.encode()))
        return Sound(noise, ("generated noise stands in for the standard's recording",))
