"""Runs a program that keeps no time of its own and is waited for, so that its crash or hang is a `DeviceError`."""

import concurrent.futures
import contextlib
import os
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import IO, TypeVar

from ..errors import DeviceError
from ..threads import stop_if_cancelled
from .leftovers import family
from .processes import ending, error_line, kill_tree

T = TypeVar("T")

_POLL_S = 0.05
_GRACE_S = 1.0


@dataclass(frozen=True)
class BatchProgram:
    """`name` is what messages call it. `log` has its standard error, and its standard output unless that is a pipe."""

    name: str
    process: subprocess.Popen[bytes]
    log: IO[bytes]

    def send(self, data: bytes, is_last: bool = False) -> None:
        """Writes to its input in the background. A program that does not read is found out by its answers."""
        stdin = self.process.stdin
        assert stdin

        def write() -> None:
            with contextlib.suppress(OSError, ValueError):
                stdin.write(data)
                stdin.flush()
                if is_last:
                    stdin.close()

        threading.Thread(target=write, daemon=True).start()

    def waiting_for(
        self, work: Callable[[], T], timeout_s: float, task: str, progress: Callable[[], object] = lambda: None
    ) -> T:
        """Does blocking work on the program's pipes, for as long as `progress` changes within each `timeout_s`.

        `task` is what the program should be doing, in words that follow "did not".
        """
        outcome: concurrent.futures.Future[T] = concurrent.futures.Future()

        def attempt() -> None:
            try:
                outcome.set_result(work())
            except Exception as error:
                outcome.set_exception(error)

        threading.Thread(target=attempt, daemon=True).start()
        reached = progress()
        moved_s = time.monotonic()
        while not concurrent.futures.wait([outcome], _POLL_S).done:
            stop_if_cancelled()
            if reached != (reached := progress()):
                moved_s = time.monotonic()
            idle_s = time.monotonic() - moved_s
            if self.process.poll() and idle_s > _GRACE_S:  # a child of its own keeps the pipes open
                raise self.ended()
            if timeout_s and idle_s > timeout_s:
                if self.process.poll() == 0:
                    raise DeviceError(f"{self.name} has ended, but left a process that keeps its output open.")
                raise DeviceError(f"{self.name} hangs: it did not {task} within {timeout_s:g} s.")
        return outcome.result()

    def finish(self, timeout_s: float) -> None:
        """Waits for its end, which must have status 0."""
        if self.waiting_for(self.process.wait, timeout_s, "end"):
            raise self.ended()

    def ended(self, when: str = "") -> DeviceError:
        """The error for a program that has stopped too soon or with a bad status, with its own last words."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.process.wait(_GRACE_S)
        words = f"{self.name} {ending(self.process.returncode)}{when}{error_line(self.log)}"
        return DeviceError(words.removesuffix(".") + ".")


@contextlib.contextmanager
def batch_program(argv: Sequence[str], name: str, has_pipes: bool = False) -> Iterator[BatchProgram]:
    """Starts a program with no shell, and kills it and all that it started on leaving."""
    with tempfile.TemporaryFile("a+b") as log, family() as kin:
        stdin, stdout = (subprocess.PIPE, subprocess.PIPE) if has_pipes else (subprocess.DEVNULL, log.fileno())
        environment = os.environ | kin.environment
        try:
            process = subprocess.Popen(
                argv, stdin=stdin, stdout=stdout, stderr=log, env=environment, start_new_session=True
            )
        except OSError as error:
            raise DeviceError(f"{name} cannot start: {argv[0]}: {error.strerror}.") from error
        kin.add_session(process.pid)
        try:
            yield BatchProgram(name, process, log)
        finally:
            kin.kill()
            kill_tree(process.pid)
            process.wait()
            for pipe in filter(None, (process.stdin, process.stdout)):
                with contextlib.suppress(OSError):
                    pipe.close()
