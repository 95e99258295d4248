"""Tells a sweeper process of our programs and temporary folders, so that none outlasts us, even after `kill -9`."""

import atexit
import contextlib
import json
import os
import secrets
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

from ...rtp.codecs import evs_tools
from . import sweeper

_MARK_PREFIX = "VOIPBENCH_CHILD_"


class _Sweeper:
    """Each process has its own, which starts when there is first something to tell it."""

    def __init__(self) -> None:
        self.mark = f"{_MARK_PREFIX}{secrets.token_hex(8)}"
        self._pipe: int | None = None
        self._lock = threading.Lock()

    def tell(self, is_there: bool, kind: str, name: str) -> None:
        if os.name != "posix":
            return
        with self._lock, contextlib.suppress(BrokenPipeError):
            if self._pipe is None:
                self._start()
            assert self._pipe is not None
            _write(self._pipe, is_there, kind, name)

    def _start(self) -> None:
        theirs, self._pipe = os.pipe()
        try:
            # It has no mark, so the sweeper of a voipbench that started us lets it finish.
            subprocess.run(
                [sys.executable, "-I", "-S", sweeper.__file__],
                stdin=theirs,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
                env={name: value for name, value in os.environ.items() if not name.startswith(_MARK_PREFIX)},
            )
        finally:
            os.close(theirs)
        _write(self._pipe, True, "mark", self.mark)

    def spare_servers(self) -> None:
        """After an orderly end, a server that an action has started may stay, as `adb` leaves one."""
        if self._pipe is not None:
            self.tell(False, "mark", self.mark)

    def forget(self) -> None:
        """In a forked child, whose copy of the pipe would hide its parent's end from the sweeper."""
        if self._pipe is not None:
            os.close(self._pipe)
        self.mark = f"{_MARK_PREFIX}{secrets.token_hex(8)}"
        self._pipe = None
        self._lock = threading.Lock()


def _write(pipe: int, *message: object) -> None:
    os.write(pipe, json.dumps(message).encode() + b"\n")


_sweeper = _Sweeper()
atexit.register(_sweeper.spare_servers)
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_sweeper.forget)


class Family:
    """A program and all that it starts, known by their session and by a mark that they inherit."""

    def __init__(self) -> None:
        self._mark = f"{_sweeper.mark}_{secrets.token_hex(4)}"
        self._sessions: list[int] = []
        self.environment = {self._mark: "1"}
        """To be added to the program's own."""
        _sweeper.tell(True, "mark", self._mark)

    def add_session(self, pid: int) -> None:
        """For a program that was started in a session of its own."""
        self._sessions.append(pid)
        _sweeper.tell(True, "session", str(pid))

    def release(self) -> None:
        for pid in self._sessions:
            _sweeper.tell(False, "session", str(pid))
        _sweeper.tell(False, "mark", self._mark)

    def kill(self) -> None:
        """Kills even those that have left the program's process group."""
        if os.name == "posix":
            sweeper.kill_families(self._sessions, [self._mark])


@contextlib.contextmanager
def family() -> Iterator[Family]:
    started = Family()
    try:
        yield started
    finally:
        started.release()


@contextlib.contextmanager
def temporary_folder() -> Iterator[Path]:
    # The sweeper hears of the folder before it exists.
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
    with temporary_folder() as folder, family() as tool:
        yield folder, os.environ | tool.environment


evs_tools.workplace = _workplace
