"""A fresh Python process that answers requests one at a time: a worker, or another's scorer.

It is neither forked nor made to import the calling script, so it works on every system and with any script.
"""

import contextlib
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from typing import IO, Any

from ..lab.leftovers import Family
from ..lab.processes import dying_with_parent, kill_tree


class HelperProcess:
    """Runs the `main` of one of our modules, which must answer through `requests`. It finds the modules that we do."""

    def __init__(self, module: str, stderr: IO[bytes] | None = None) -> None:
        program = f"import sys; sys.path[:] = sys.argv[1:]; from {module} import main; main()"
        self._family = Family()
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-c", program, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=stderr,
            start_new_session=True,
            env=os.environ | self._family.environment,
        )
        self._family.add_session(self.process.pid)

    def ask(self, request: object) -> Any:
        """Waits for the answer. Raises `EOFError` if the process ends instead."""
        assert self.process.stdout
        try:
            self.tell(request)
            return pickle.load(self.process.stdout)
        except (OSError, pickle.UnpicklingError) as error:
            raise EOFError from error

    def tell(self, request: object) -> None:
        """Sends a request without waiting. None asks the process to end."""
        assert self.process.stdin
        with contextlib.suppress(OSError):  # it has ended, which shows when its answer is read
            self.process.stdin.write(pickle.dumps(request, pickle.HIGHEST_PROTOCOL))
            self.process.stdin.flush()

    def kill(self) -> None:
        """Ends it and all that it has started. Any thread may call this, to break off an `ask`."""
        kill_tree(self.process.pid)

    def close(self, grace_s: float = 0) -> None:
        """Kills it, if it has not ended by itself within `grace_s`."""
        with contextlib.suppress(OSError), self.process:  # on leaving, this closes its pipes and waits for it
            try:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    self.process.wait(grace_s)
            finally:
                self.kill()
                self._family.release()


class Requests(Iterator[Any]):
    """The helper's own end. It gives the requests, up to one that is None. `answer` each of them."""

    def __init__(self) -> None:
        if die_with_parent := dying_with_parent():
            die_with_parent()
        # What the work prints must not pass for an answer, and what it reads must not eat a request.
        self._requests = os.fdopen(os.dup(0), "rb")
        self._answers = os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)

    def __next__(self) -> Any:
        with contextlib.suppress(EOFError):
            if (request := pickle.load(self._requests)) is not None:
                return request
        raise StopIteration

    def answer(self, answer: object) -> None:
        self._answers.write(pickle.dumps(answer, pickle.HIGHEST_PROTOCOL))
        self._answers.flush()
