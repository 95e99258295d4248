"""Tells a sweeper process of our programs and temporary folders, so that none outlasts us, even after `kill -9`."""

import atexit
import contextlib
import json
import os
import secrets
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from subprocess import DEVNULL, run
from typing import Literal

from ...rtp.codecs import evs_tools
from . import sweeper

_MARK_PREFIX = "VOIPBENCH_CHILD_"


class _Sweeper:
    """Our end of the pipe to the sweeper. Each process has its own, which starts when it is first told something."""

    _pipe: int | None = None

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Starts afresh. A forked child must, since its copy of the pipe would hide its parent's end."""
        if self._pipe is not None:
            os.close(self._pipe)
        self._pipe = None
        self._lock = threading.Lock()
        self.mark = f"{_MARK_PREFIX}{secrets.token_hex(8)}"
        """The start of the name of a variable that all our programs have in their environment."""

    def tell(self, is_there: bool, kind: Literal["session", "mark", "folder"], name: str) -> None:
        """Says that a thing is now there to be swept up, or that it no longer is."""
        if os.name != "posix":
            return
        with self._lock, contextlib.suppress(BrokenPipeError):
            if self._pipe is None:
                theirs, self._pipe = os.pipe()
                _start_sweeper(theirs)
                _write(self._pipe, True, "mark", self.mark)
            _write(self._pipe, is_there, kind, name)

    def spare_servers(self) -> None:
        """After an orderly end, a server that an action has started may stay, as `adb` leaves one."""
        if self._pipe is not None:
            self.tell(False, "mark", self.mark)


def _start_sweeper(pipe: int) -> None:
    """Starts the sweeper with this end of a pipe as its input, and closes our copy of that end."""
    # It has no mark, so the sweeper of a voipbench that started us lets it finish.
    unmarked = {name: value for name, value in os.environ.items() if not name.startswith(_MARK_PREFIX)}
    argv = [sys.executable, "-I", "-S", sweeper.__file__]
    with open(pipe, "rb") as stdin:
        run(argv, stdin=stdin, stdout=DEVNULL, stderr=DEVNULL, start_new_session=True, env=unmarked)


def _write(pipe: int, *message: object) -> None:
    os.write(pipe, json.dumps(message).encode() + b"\n")


_sweeper = _Sweeper()
atexit.register(_sweeper.spare_servers)
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_sweeper.reset)


class Family:
    """A program and all that it starts, known by their session and by a mark that they inherit."""

    def __init__(self) -> None:
        self._mark = f"{_sweeper.mark}_{secrets.token_hex(4)}"
        self._sessions: list[int] = []
        self.environment = {self._mark: "1"}
        """The mark, which must be added to the program's environment."""
        _sweeper.tell(True, "mark", self._mark)

    def add_session(self, pid: int) -> None:
        """Adds a program that was started in a session of its own."""
        self._sessions.append(pid)
        _sweeper.tell(True, "session", str(pid))

    def release(self) -> None:
        """Tells the sweeper that the family needs no more watching."""
        for pid in self._sessions:
            _sweeper.tell(False, "session", str(pid))
        _sweeper.tell(False, "mark", self._mark)

    def kill(self) -> None:
        """Kills them all, even those that have left the program's process group."""
        if os.name == "posix":
            sweeper.kill_families(self._sessions, [self._mark])


@contextlib.contextmanager
def family() -> Iterator[Family]:
    """A `Family` that is released on leaving."""
    started = Family()
    try:
        yield started
    finally:
        started.release()


@contextlib.contextmanager
def temporary_folder() -> Iterator[Path]:
    """A private folder that is removed on leaving, or by the sweeper, which hears of it before it exists."""
    path = Path(tempfile.gettempdir(), f"voipbench-{secrets.token_hex(5)}").absolute()
    _sweeper.tell(True, "folder", str(path))
    try:
        path.mkdir(0o700)
        try:
            yield path
        finally:
            shutil.rmtree(path, ignore_errors=True)
    finally:
        _sweeper.tell(False, "folder", str(path))


@contextlib.contextmanager
def _workplace() -> Iterator[tuple[Path, dict[str, str]]]:
    """A folder and an environment for the EVS tools. Their layer cannot import the sweeper, so it is given this."""
    with temporary_folder() as folder, family() as tool:
        yield folder, os.environ | tool.environment


evs_tools.workplace = _workplace
