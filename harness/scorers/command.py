"""A scorer that is a program: a licensed POLQA, or any other."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import soundfile

from ...analysis.signal import FloatArray, resample
from ...rtp.codecs import to_pcm
from ...scenarios.procedure import ScoreError
from ..errors import InputError
from ..processes import ending, error_line, fill_in, kill_tree, split_command
from .signals import as_score, level_aligned

_RATE = 48000
_NUMBER = re.compile(r"(?<![\w.,-])[0-9]+(?:[.,][0-9]+)?(?!\w|[.,][0-9])")


class CommandScorer:
    """The program gets two 48 kHz WAV files, and prints the score as the only number on its last line."""

    def __init__(self, template: str, name: str, timeout_s: float) -> None:
        self._words, self._timeout_s = split_command(template, name, required=("reference", "degraded")), timeout_s
        self.program = Path(self._words[0]).name
        if not shutil.which(self._words[0]):
            raise InputError(f'{name}: there is no program "{self._words[0]}".')

    def __call__(self, reference: FloatArray, degraded: FloatArray, sample_rate: int) -> float:
        with tempfile.TemporaryDirectory(prefix="voipbench-") as folder:
            paths = {role: Path(folder, f"{role}.wav") for role in ("reference", "degraded")}
            for path, signal in zip(paths.values(), (reference, degraded), strict=True):
                soundfile.write(path, to_pcm(resample(level_aligned(signal, sample_rate), sample_rate, _RATE)), _RATE)
            lines = self._run(fill_in(self._words, paths)).strip().splitlines() or [""]
        numbers = _NUMBER.findall(lines[-1])
        if len(numbers) != 1:
            raise ScoreError(f'the scorer\'s last line must hold one number, not "{lines[-1][:80]}"')
        return as_score(float(numbers[0].replace(",", ".")))

    def _run(self, argv: list[str]) -> str:
        with tempfile.TemporaryFile() as stdout, tempfile.TemporaryFile() as stderr:
            try:
                process = subprocess.Popen(
                    argv, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr, start_new_session=True
                )
            except OSError as error:
                raise ScoreError(f"the scorer cannot start: {error.strerror}") from error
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
