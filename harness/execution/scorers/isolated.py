"""Runs a scoring function in a process of its own, so that a crash or a hang costs one score."""

import pkgutil
import tempfile
import threading
import time

from ....analysis.signal import FloatArray
from ....scenarios.procedure import ScoreError
from ...errors import InputError
from ...lab.processes import ending, error_line
from ..helper_process import HelperProcess, Requests
from .signals import as_score, level_aligned

_START_TIMEOUT_S = 60.0


class IsolatedScorer:
    """`target` is the function, as `module:name`. Its process is started anew after each crash or hang."""

    def __init__(self, name: str, target: str, timeout_s: float) -> None:
        self._target = target
        self._timeout_s = timeout_s
        self._helper: HelperProcess | None = None
        try:
            self._start()
        except ScoreError as error:
            raise InputError(f"{name} could not be loaded: {error}.") from error

    def __call__(self, reference: FloatArray, degraded: FloatArray, sample_rate: int) -> float:
        request = level_aligned(reference, sample_rate), level_aligned(degraded, sample_rate), sample_rate
        return as_score(self._ask(self._helper or self._start(), request, self._timeout_s))

    def close(self) -> None:
        if self._helper:
            self._helper.close()
            self._stderr.close()
            self._helper = None

    def _start(self) -> HelperProcess:
        self._stderr = tempfile.TemporaryFile("a+b")  # noqa: SIM115 - `close` closes it
        helper = self._helper = HelperProcess(__name__, self._stderr)
        self._ask(helper, self._target, _START_TIMEOUT_S)
        return helper

    def _ask(self, helper: HelperProcess, request: object, timeout_s: float) -> float:
        deadline_s = time.monotonic() + timeout_s
        watchdog = threading.Timer(timeout_s, helper.kill)
        watchdog.start()
        try:
            answer: float | str = helper.ask(request)
        except EOFError as error:
            cause = ending(helper.process.wait()) + error_line(self._stderr)
            self.close()
            if time.monotonic() >= deadline_s:
                cause = f"took more than {timeout_s:g} s"
            raise ScoreError(f"the scorer {cause}") from error
        finally:
            watchdog.cancel()
        if isinstance(answer, str):
            raise ScoreError(answer)
        return answer


def main() -> None:
    """The other end: loads the function, and then answers each request with a score or a message."""
    requests = Requests()
    function = pkgutil.resolve_name(next(requests))
    requests.answer(0.0)
    for request in requests:
        try:
            requests.answer(float(function(*request)))
        except Exception as error:
            requests.answer(f"the scorer raised {type(error).__name__}: {' '.join(str(error).split())[:200]}")
