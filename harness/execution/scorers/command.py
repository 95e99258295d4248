"""A scorer that is a program: a licensed POLQA, or any other."""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import soundfile

from ....analysis.signal import FloatArray, resample
from ....analysis.video.clip import Clip
from ....rtp.codecs import to_pcm
from ....scenarios.procedure import NoiseScorer, ScoreError, VideoScorer
from ....scenarios.stimuli import BANDS, Band
from ...errors import InputError
from ...inputs.video_files import write_video
from ...lab.leftovers import family, temporary_folder
from ...lab.processes import ending, error_line, fill_in, kill_tree, split_command
from .signals import as_score, level_aligned

_RATE = 48000
_NUMBER = re.compile(r"(?<![\w.,-])[0-9]+(?:[.,][0-9]+)?(?!\w|[.,][0-9])")


class _Program:
    """It gets WAV files at 48 kHz, and prints its scores as the only numbers on its last line."""

    def __init__(self, template: str, name: str, timeout_s: float, roles: tuple[str, ...]) -> None:
        self._words = split_command(template, name, required=roles)
        self._timeout_s = timeout_s
        self._roles = roles
        self.program = Path(self._words[0]).name
        if not shutil.which(self._words[0]):
            raise InputError(f'{name}: there is no program "{self._words[0]}".')

    def scores(self, signals: Sequence[FloatArray], sample_rate: int, count: int, **values: str) -> list[float]:
        with temporary_folder() as folder:
            paths = {role: Path(folder, f"{role}.wav") for role in self._roles}
            for path, signal in zip(paths.values(), signals, strict=True):
                soundfile.write(path, to_pcm(resample(signal, sample_rate, _RATE)), _RATE)
            return [as_score(number) for number in self.numbers({**paths, **values}, count)]

    def numbers(self, values: Mapping[str, Path | str], count: int) -> list[float]:
        lines = self._run(fill_in(self._words, values)).strip().splitlines() or [""]
        numbers = _NUMBER.findall(lines[-1])
        if len(numbers) != count:
            wanted = "one number" if count == 1 else f"{count} numbers"
            raise ScoreError(f'the scorer\'s last line must hold {wanted}, not "{lines[-1][:80]}"')
        return [float(number.replace(",", ".")) for number in numbers]

    def _run(self, argv: list[str]) -> str:
        with tempfile.TemporaryFile() as stdout, tempfile.TemporaryFile() as stderr, family() as kin:
            try:
                process = subprocess.Popen(
                    argv,
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                    start_new_session=True,
                    env=os.environ | kin.environment,
                )
            except OSError as error:
                raise ScoreError(f"the scorer cannot start: {error.strerror}") from error
            kin.add_session(process.pid)
            try:
                if status := process.wait(self._timeout_s):
                    raise ScoreError(f"the scorer {ending(status)}{error_line(stderr)}")
            except subprocess.TimeoutExpired as error:
                raise ScoreError(f"the scorer took more than {self._timeout_s:g} s") from error
            finally:
                kill_tree(process.pid)
                process.wait()
            stdout.seek(0)
            return stdout.read().decode(errors="replace")


class CommandScorer(_Program):
    def __init__(self, template: str, name: str, timeout_s: float) -> None:
        super().__init__(template, name, timeout_s, ("reference", "degraded"))

    def __call__(
        self, reference: FloatArray, degraded: FloatArray, sample_rate: int, band: Band | None = None
    ) -> float:
        """With no test to give the band, it is the widest that the sample rate holds."""
        band = band or BANDS[max((rate for rate in BANDS if rate <= sample_rate), default=min(BANDS))][0]
        signals = [level_aligned(signal, sample_rate) for signal in (reference, degraded)]
        return self.scores(signals, sample_rate, 1, band=band)[0]


def noise_scorer(template: str | None, timeout_s: float) -> NoiseScorer | None:
    if template is None:
        return None
    program = _Program(template, "--noise-scorer", timeout_s, ("clean", "unprocessed", "processed"))
    return lambda signals, sample_rate, band: program.scores(signals, sample_rate, 3, band=band)


def video_scorer(template: str | None, timeout_s: float) -> VideoScorer | None:
    if template is None:
        return None
    roles = "reference", "degraded"
    program = _Program(template, "--video-scorer", timeout_s, roles)

    def score(*clips: Clip) -> float:
        with temporary_folder() as folder:
            paths = {role: Path(folder, f"{role}.avi") for role in roles}
            for path, clip in zip(paths.values(), clips, strict=True):
                write_video(path, clip, raw=True)
            return program.numbers(paths, 1)[0]

    return score
