"""A forked process that runs a user's code, and whose end or hang we outlive. Linux only."""

import atexit
import contextlib
import faulthandler
import gc
import io
import os
import pickle
import random
import select
import signal
import sys
import threading
import time
import warnings
from pathlib import Path
from typing import Any, NoReturn

from ...errors import DeviceError
from ...threads import stop_if_cancelled
from ..leftovers import Family
from ..processes import dying_with_parent
from .in_place import flush_output
from .steps import POLL_S, HangWatch, Steps, Work

_LAST_WORK_S = 5.0


class Forked:
    """The process answers one request after another, until it is closed or has failed."""

    def __init__(self, work: Work, name: str, timeout_s: float) -> None:
        self._work = work
        self._steps = Steps(name)
        self._timeout_s = timeout_s
        self._parent_pid = os.getpid()
        self._status: int | None = None
        self._family = Family()
        self._their_requests, requests = os.pipe()
        answers, self._their_answers = os.pipe()
        self._requests = os.fdopen(requests, "wb")
        self._answers = os.fdopen(answers, "rb")
        flush_output()
        random_state = random.getstate()
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of a fork beside threads
            self._pid = os.fork()
        if not self._pid:
            try:
                random.setstate(random_state)  # a fork seeds it anew
                self._settle_in()
                self._live()
            finally:
                os._exit(1)
        os.close(self._their_requests)
        os.close(self._their_answers)

    def _settle_in(self) -> None:
        if die_with_parent := dying_with_parent():
            die_with_parent()
        if os.getppid() != self._parent_pid:
            os._exit(1)
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        faulthandler.disable()
        atexit._clear()
        gc.freeze()  # the parent's objects are not ours to finalise
        os.dup2(2, 1)
        sys.stdout = sys.stderr = open(2, "w", buffering=1, errors="backslashreplace", closefd=False)  # noqa: SIM115
        threading.Thread(target=self._keep_looking, args=(threading.get_ident(),), daemon=True).start()

    def _keep_looking(self, thread_id: int) -> None:
        pause = threading.Event()  # a test may have replaced `time.sleep`
        while not pause.wait(POLL_S):
            self._steps.look_at(thread_id)

    def _has_ended(self) -> bool:
        if self._status is None:
            pid, status = os.waitpid(self._pid, os.WNOHANG)
            self._status = os.waitstatus_to_exitcode(status) if pid else None
        return self._status is not None

    def _is_stopped(self) -> bool:
        """Whether the process has been stopped, as gdb stops it. That is no hang."""
        return Path(f"/proc/{self._pid}/stat").read_bytes().rpartition(b")")[2].split()[0] in (b"t", b"T")

    def _death(self) -> DeviceError:
        assert self._status is not None
        name, step = self._steps.name, self._steps.step
        if self._status < 0:
            return DeviceError(f"{name} crashed {step}: {signal.strsignal(-self._status)} (signal {-self._status}).")
        return DeviceError(f"{name} ended its process {step}, with status {self._status}.")

    @property
    def is_usable(self) -> bool:
        return not self._answers.closed

    def call(self, request: object) -> Any:
        try:
            result, error = self._exchange(request)
        except BaseException:
            self._end(with_family=True)
            raise
        if error:
            raise error
        return result

    def _exchange(self, request: object) -> tuple[Any, Exception | None]:
        self._send((request,))
        watch = HangWatch(self._steps, self._timeout_s)
        waiting = select.poll()
        waiting.register(self._answers, select.POLLIN)
        while True:
            if waiting.poll(1000 * POLL_S):
                try:
                    return pickle.load(self._answers)
                except (EOFError, pickle.UnpicklingError):
                    waiting.unregister(self._answers)
            stop_if_cancelled()
            if self._has_ended():
                raise self._death()
            if watch.has_hung(self._is_stopped()):
                raise watch.error()

    def _send(self, message: tuple[object, ...]) -> None:
        with contextlib.suppress(BrokenPipeError):
            if not self._has_ended():
                pickle.dump(message, self._requests, pickle.HIGHEST_PROTOCOL)
                self._requests.flush()

    def close(self) -> None:
        if not self.is_usable:
            return
        try:
            self._send(())
            deadline_s = time.monotonic() + _LAST_WORK_S
            while not self._has_ended() and time.monotonic() < deadline_s:
                time.sleep(0.002)
        finally:
            self._end(with_family=False)

    def _end(self, with_family: bool) -> None:
        if not self._has_ended():
            os.kill(self._pid, signal.SIGKILL)
            self._status = os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
        if with_family:
            self._family.kill()
        self._family.release()
        self._answers.close()
        with contextlib.suppress(BrokenPipeError):
            self._requests.close()

    def _live(self) -> NoReturn:
        os.environ.update(self._family.environment)
        with os.fdopen(self._their_requests, "rb") as requests, os.fdopen(self._their_answers, "wb") as answers:
            while message := pickle.load(requests):
                pickle.dump(self._answer(*message), answers, pickle.HIGHEST_PROTOCOL)
                answers.flush()
        # What the end of a Python program would do for the user's code.
        atexit._run_exitfuncs()
        for file in gc.get_objects():
            with contextlib.suppress(Exception):
                if isinstance(file, io.IOBase):
                    file.flush()
        flush_output()
        os._exit(0)

    def _answer(self, request: object) -> tuple[Any, Exception | None]:
        try:
            return next((answer for answer in self._work(self._steps, request) if answer is not None), None), None
        except Exception as error:
            return None, error
        finally:
            flush_output()
