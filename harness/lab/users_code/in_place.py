"""Runs a user's code in the calling thread, and interrupts it from another if it hangs."""

import contextlib
import ctypes
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from ...errors import DeviceError
from .steps import POLL_S, HangWatch, Steps

_REPEAT_S = 1.0  # the user's code may catch an interruption and hang again

_lock = threading.Lock()
_threads: list[int] = []
"""The threads that are running a user's code."""
_undoing = contextlib.ExitStack()


def flush_output() -> None:
    for stream in (sys.stdout, sys.stderr, sys.__stdout__):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()  # type: ignore[union-attr]
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)


@contextlib.contextmanager
def prints_to_stderr() -> Iterator[None]:
    """Sends what Python or C prints to standard error. Several threads may be in it at once, as in a Dask worker."""
    with _lock:
        if not _threads:
            _redirect()
        _threads.append(threading.get_ident())
    try:
        yield
    finally:
        with _lock:
            _threads.remove(threading.get_ident())
            if not _threads:
                _undoing.close()


def _redirect() -> None:
    flush_output()
    with contextlib.suppress(OSError):  # a program may have no standard streams
        before = os.dup(1)
        _undoing.callback(os.close, before)
        os.dup2(2, 1)
        _undoing.callback(os.dup2, before, 1)
    _undoing.callback(flush_output)
    _undoing.enter_context(contextlib.redirect_stdout(sys.stderr))
    _undoing.enter_context(_exit_as_an_exception())


@contextlib.contextmanager
def _exit_as_an_exception() -> Iterator[None]:
    """Turns the user's `os._exit` into an exception. It would end the calling program as if all were well."""
    real_exit = os._exit
    pid = os.getpid()

    def leave(status: int) -> NoReturn:
        if os.getpid() == pid and threading.get_ident() in _threads:
            raise SystemExit(status)
        real_exit(status)

    os._exit = leave
    try:
        yield
    finally:
        os._exit = real_exit


class _Interruption(BaseException):
    """Raised inside code that has hung."""


@contextlib.contextmanager
def _interrupter(steps: Steps) -> Iterator[Callable[[], object]]:
    """Gives a function with which another thread raises `_Interruption` in this one."""
    thread_id = threading.get_ident()
    if os.name != "posix" or threading.current_thread() is not threading.main_thread():
        # Unlike a signal, this does not end a sleep or the wait for a lock.
        arguments = ctypes.c_ulong(thread_id), ctypes.py_object(_Interruption)
        yield lambda: ctypes.pythonapi.PyThreadState_SetAsyncExc(*arguments)
        return

    def on_signal(*arguments: Any) -> None:
        if steps.is_abandoned:
            raise _Interruption
        if callable(before):
            before(*arguments)

    # Few programs use SIGURG, and by default it does nothing. SIGALRM may be the program's own time limit.
    before = signal.getsignal(signal.SIGURG) or signal.SIG_DFL
    signal.signal(signal.SIGURG, on_signal)
    try:
        yield lambda: signal.pthread_kill(thread_id, signal.SIGURG)
    finally:
        signal.signal(signal.SIGURG, before)


def call_in_place(work: Callable[[], Any], steps: Steps, timeout_s: float) -> Any:
    """Calls `work`, and raises `DeviceError` if one of its `steps` takes longer than `timeout_s`."""
    thread_id = threading.get_ident()
    watch = HangWatch(steps, timeout_s)
    has_ended = threading.Event()

    def keep_watch(interrupt: Callable[[], object]) -> None:
        while not watch.has_hung():
            if has_ended.wait(POLL_S):
                return
            steps.look_at(thread_id)
        steps.is_abandoned = True
        interrupt()
        while not has_ended.wait(_REPEAT_S):
            interrupt()

    with prints_to_stderr(), _interrupter(steps) as interrupt:
        watchdog = threading.Thread(target=keep_watch, args=(interrupt,), daemon=True)
        try:
            try:
                watchdog.start()
                result = work()
            finally:
                has_ended.set()
                watchdog.join()
        except (_Interruption, DeviceError):
            has_ended.set()  # the interruption may have come only as the work ended, in the clause above
            if not steps.is_abandoned:
                raise
    if steps.is_abandoned:
        raise watch.error()
    return result
