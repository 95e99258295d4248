"""Runs a scoring function in a process of its own, so that a crash or a hang costs one score."""

import contextlib
import os
import pickle
import pkgutil
import subprocess
import sys
import tempfile
import threading
from typing import Any

from ....analysis.signal import FloatArray
from ....scenarios.procedure import ScoreError
from ...errors import InputError
from ...lab.leftovers import Family
from ...lab.processes import ending, error_line, kill_tree, python_command
from .signals import as_score, level_aligned

_START_TIMEOUT_S = 60.0


class IsolatedScorer:
    def __init__(self, name: str, target: str, timeout_s: float) -> None:
        """`target` is the function, as `module:name`."""
        self._target, self._timeout_s = target, timeout_s
        self._process: subprocess.Popen[bytes] | None = None
        try:
            self._start()
        except ScoreError as error:
            self.close()
            raise InputError(f"{name} could not be loaded: {error}.") from error

    def __call__(self, reference: FloatArray, degraded: FloatArray, sample_rate: int) -> float:
        if self._process is None:
            self._start()
        request = (level_aligned(reference, sample_rate), level_aligned(degraded, sample_rate), sample_rate)
        return as_score(self._ask(request, self._timeout_s))

    def close(self) -> None:
        if self._process:
            kill_tree(self._process.pid)
            self._family.release()
            with contextlib.suppress(OSError), self._process, self._stderr:
                self._process = None

    def _start(self) -> None:
        self._stderr = tempfile.TemporaryFile("a+b")  # noqa: SIM115 - `close` closes it
        self._family = Family()
        pipe = subprocess.PIPE
        self._process = subprocess.Popen(
            python_command(__name__),
            stdin=pipe,
            stdout=pipe,
            stderr=self._stderr,
            start_new_session=True,
            env=os.environ | self._family.environment,
        )
        self._family.add_session(self._process.pid)
        self._ask(self._target, _START_TIMEOUT_S)

    def _ask(self, request: object, timeout_s: float) -> float:
        process = self._process
        assert process and process.stdin and process.stdout
        hung = threading.Event()

        def give_up() -> None:
            hung.set()
            kill_tree(process.pid)

        watchdog = threading.Timer(timeout_s, give_up)
        watchdog.start()
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            answer: float | str = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as error:
            cause = ending(process.wait()) + error_line(self._stderr)
            self.close()
            raise ScoreError(
                f"the scorer took more than {timeout_s:g} s" if hung.is_set() else f"the scorer {cause}"
            ) from error
        finally:
            watchdog.cancel()
        if isinstance(answer, str):
            raise ScoreError(answer)
        return answer


def main() -> None:
    """The other end: loads the function, then answers each request with a score or a message."""
    with os.fdopen(os.dup(1), "wb", buffering=0) as answers, contextlib.suppress(EOFError):
        os.dup2(2, 1)  # what the scorer prints must not pass for an answer
        function: Any = pkgutil.resolve_name(pickle.load(sys.stdin.buffer))
        answer: float | str = 0.0
        while True:
            pickle.dump(answer, answers)
            request = pickle.load(sys.stdin.buffer)
            try:
                answer = float(function(*request))
            except Exception as error:
                answer = f"the scorer raised {type(error).__name__}: {' '.join(str(error).split())[:200]}"
