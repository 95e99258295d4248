"""Runs a user's Python so that its exit, crash or hang is a `DeviceError`, and its prints go to standard error."""

import math
import os
import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

from ...threads import in_calling_thread, is_aside
from .forked import Forked
from .in_place import call_in_place, prints_to_stderr
from .steps import Step, Steps, Work, is_debugger, timeout_s

__all__ = ["CodeGuard", "Step", "Steps"]

_SLICE_S = 0.02
_UNFINISHED = object()


def _is_being_debugged() -> bool:
    """Whether a debugger or a profiler follows this thread. Neither would follow the code anywhere else."""
    tracer = sys.gettrace()
    monitoring = getattr(sys, "monitoring", None)  # Python 3.12 and later
    if monitoring and monitoring.get_tool(monitoring.DEBUGGER_ID):
        return True
    return bool(sys.getprofile()) or is_debugger(getattr(tracer, "__module__", None) or type(tracer).__module__)


def _advance(progress: Iterator[Any], slice_s: float) -> Any:
    """The work's answer, or `_UNFINISHED` if it has none after `slice_s`."""
    end_s = time.monotonic() + slice_s
    for answer in progress:
        if answer is not None:
            return answer
        if time.monotonic() > end_s:
            return _UNFINISHED
    return None


class CodeGuard:
    """Calls `work` in a process of its own, which lasts from call to call, unless it has to run in this one.

    It has to if it `is_shared`: the calling program knows the code, and may look at what it has changed. It then runs
    in the calling thread, since objects such as a database connection work in no other.
    """

    def __init__(self, work: Work, name: str, is_shared: bool) -> None:
        self._work = work
        self._name = name
        self._timeout_s = timeout_s()
        self._host: Forked | None = None
        # A tracer, such as coverage, keeps its findings in this process.
        self._stays = is_shared or sys.platform != "linux" or not hasattr(os, "fork") or bool(sys.gettrace())

    def call(self, request: object) -> Any:
        is_watched = self._timeout_s and not in_calling_thread(_is_being_debugged)
        if is_watched and not self._stays:
            if not (self._host and self._host.is_usable):
                self._host = Forked(self._work, self._name, self._timeout_s)
            return self._host.call(request)
        steps = Steps(self._name)
        # The calling thread may have an event loop to serve, so it gets the work in slices.
        advance = partial(_advance, self._work(steps, request), _SLICE_S if is_aside() else math.inf)
        errand = partial(call_in_place, advance, steps, self._timeout_s) if is_watched else prints_to_stderr()(advance)
        answer = _UNFINISHED
        while answer is _UNFINISHED:
            answer = in_calling_thread(errand)
        return answer

    def close(self) -> None:
        if self._host:
            self._host.close()
