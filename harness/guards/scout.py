"""Finds the crashes that would take this process down, by trying each step in a forked copy first. Linux only.

Nothing in a process can survive a segmentation fault, or stop C code that holds the interpreter's lock. So code that
must run here follows one step behind its copy. The copy must leave no trace, and so gives up at the first thing that
it would do to the world outside. From there on, the code here goes alone.
"""

import ctypes
import mmap
import os
import sys
import threading
from pathlib import Path
from typing import Any, NoReturn

from .forked import Process
from .steps import HangWatch, Step, Steps, Work

_PAUSE_S = 0.002
_GAVE_UP = 113  # the copy's exit status, one that the user's code is unlikely to choose
_MAP_FIXED = 0x10
_MOST_SHARED_BYTES = 1 << 26
_WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT
# The beginnings of the names of Python's audit events.
_OUTWARD = (
    *("builtins.breakpoint", "builtins.input", "pdb.", "sys.settrace"),
    *("os.exec", "os.fork", "os.killpg", "os.posix_spawn", "os.spawn", "os.system", "subprocess."),
    *("os.chmod", "os.chown", "os.link", "os.mkdir", "os.remove", "os.rename", "os.rmdir", "os.symlink"),
    *("os.truncate", "os.utime", "socket.", "sqlite3.", "syslog."),
)


class Scout(Process):
    def __init__(self, work: Work, name: str, request: object, timeout_s: float) -> None:
        self._work = work
        self._request = request
        super().__init__(name, timeout_s)
        self.follower = _Follower(self)
        """The steps of the code here."""
        self.got_stuck = False
        """Whether the copy waited for something that it may just have lacked, such as another thread."""
        self._watch = HangWatch(self.steps, timeout_s)
        self._lock = threading.RLock()

    def kill(self) -> None:
        with self._lock:
            super().kill()

    def steps_passed(self) -> float:
        """Raises `DeviceError` if that is as far as the code can go."""
        with self._lock:
            if self.has_ended():
                if self._status == _GAVE_UP or not self.steps.count:
                    return float("inf")
                if self.follower.count >= self.steps.count - 1:
                    raise self.death()
            elif self._watch.has_hung(self.is_stopped()):
                if self._watch.holds_the_interpreter:
                    raise self._watch.error()
                self.got_stuck = True
                self.kill()
                return float("inf")
            return self.steps.count - 1

    def _live(self) -> NoReturn:
        try:
            sys.settrace(None)
            sys.dont_write_bytecode = True
            _cut_descriptors()
            _unshare_memory(but=ctypes.addressof(ctypes.c_char.from_buffer(self.steps.memory)))
            sys.addaudithook(_give_up_before_a_trace)
            self._work(self.steps, self._request)
        finally:
            os._exit(_GAVE_UP)  # an exception is for the code here to raise in its turn


class _Follower(Steps):
    def __init__(self, scout: Scout) -> None:
        super().__init__(scout.steps.name)
        self._scout = scout
        self._allowed = 0.0
        self._pause = threading.Event()

    def _begin(self, step: Step) -> None:
        while self.count >= self._allowed and not self.is_abandoned:
            self.is_waiting = True
            self._pause.wait(_PAUSE_S)
            self._allowed = self._scout.steps_passed()
        self.is_waiting = False
        super()._begin(step)


def _cut_descriptors() -> None:
    nothing = os.open(os.devnull, os.O_RDWR)
    for name in os.listdir("/proc/self/fd"):
        os.dup2(nothing, int(name))


def _unshare_memory(but: int) -> None:
    """Puts private copies in place of what the parent would see change, such as a `multiprocessing.Value`."""
    for line in Path("/proc/self/maps").read_bytes().splitlines():
        span, rights = line.split()[:2]
        start, end = (int(address, 16) for address in span.split(b"-"))
        if rights != b"rw-s" or start == but:
            continue
        if end - start > _MOST_SHARED_BYTES:
            raise MemoryError
        content = ctypes.string_at(start, end - start)
        flags = mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _MAP_FIXED
        arguments = start, len(content), mmap.PROT_READ | mmap.PROT_WRITE, flags, -1, 0
        if ctypes.CDLL(None).mmap(*map(ctypes.c_long, arguments)) == -1:
            raise MemoryError
        ctypes.memmove(start, content, len(content))


def _give_up_before_a_trace(event: str, arguments: tuple[Any, ...]) -> None:
    writes = event == "open" and arguments[2] & _WRITING
    signals_another = event == "os.kill" and arguments[0] != os.getpid()
    if writes or signals_another or event.startswith(_OUTWARD):
        os._exit(_GAVE_UP)
