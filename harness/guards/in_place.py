"""Runs a user's code in this process, in a thread that can be left behind if it hangs."""

import contextlib
import contextvars
import ctypes
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any, NoReturn

from .steps import POLL_S, HangWatch, Steps, Work, stop_if_interrupted

_THREAD_NAME = "voipbench device"

_lock = threading.Lock()
_users = 0
_undoing = contextlib.ExitStack()


def flush_output() -> None:
    for stream in (sys.stdout, sys.stderr, sys.__stdout__):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()  # type: ignore[union-attr]
    if os.name == "posix":
        ctypes.CDLL(None).fflush(None)


@contextlib.contextmanager
def prints_to_stderr() -> Iterator[None]:
    """For Python and for C. Threads may overlap in it, as those of a Dask worker do."""
    global _users
    with _lock:
        if not _users:
            _redirect()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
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
    """`os._exit(0)` would end the calling program as if all were well."""
    real_exit = os._exit
    pid = os.getpid()

    def leave(status: int) -> NoReturn:
        if os.getpid() == pid and threading.current_thread().name == _THREAD_NAME:
            raise SystemExit(status)
        real_exit(status)

    os._exit = leave
    try:
        yield
    finally:
        os._exit = real_exit


def in_thread(work: Work, steps: Steps, request: object, timeout_s: float) -> Any:
    outcome: list[tuple[Any, BaseException | None]] = []

    def run() -> None:
        try:
            outcome.append((work(steps, request), None))
        except BaseException as error:
            outcome.append((None, error))

    thread = threading.Thread(target=contextvars.copy_context().run, args=(run,), name=_THREAD_NAME, daemon=True)
    watch = HangWatch(steps, timeout_s)
    with prints_to_stderr():
        thread.start()
        assert thread.ident
        try:
            while not outcome:
                thread.join(POLL_S)
                stop_if_interrupted()
                steps.look_at(thread.ident)
                if watch.has_hung():
                    raise watch.error()
        finally:
            if not outcome:
                steps.is_abandoned = True
                # It is raised once the thread next runs Python, which ends a loop at once.
                ctypes.pythonapi.PyThreadState_SetAsyncExc(ctypes.c_ulong(thread.ident), ctypes.py_object(SystemExit))
                thread.join(POLL_S)
    result, error = outcome.pop()
    if error:
        raise error
    return result
