"""Runs a user's Python so that its exit, crash or hang is a `DeviceError`, and its prints go to standard error."""

import os
import sys
import threading
from typing import Any

from .forked import Forked
from .in_place import in_thread, prints_to_stderr
from .scout import Scout
from .steps import Step, Steps, Work, is_debugger, timeout_s

__all__ = ["Guard", "Step", "Steps"]


def _is_being_debugged() -> bool:
    """Whether a debugger or a profiler follows this thread. Neither would follow the code anywhere else."""
    tracer = sys.gettrace()
    monitoring = getattr(sys, "monitoring", None)  # Python 3.12 and later
    if monitoring and monitoring.get_tool(monitoring.DEBUGGER_ID):
        return True
    return bool(sys.getprofile()) or is_debugger(getattr(tracer, "__module__", None) or type(tracer).__module__)


class Guard:
    """Calls `work` in a process of its own, which lasts from call to call, unless it has to run in this one.

    It has to if it `is_shared`: the calling program knows the code, and may look at what it has changed.
    """

    def __init__(self, work: Work, name: str, is_shared: bool) -> None:
        self._work = work
        self._name = name
        self._timeout_s = timeout_s()
        self._home_pid = os.getpid()
        self._host: Forked | None = None
        self._may_scout = sys.platform == "linux"
        # A tracer, such as coverage, keeps its findings in this process. Beside other threads, a fork may deadlock.
        can_move = self._may_scout and not sys.gettrace() and threading.current_thread() is threading.main_thread()
        self._stays = is_shared or not can_move

    def call(self, request: object) -> Any:
        if not self._timeout_s or _is_being_debugged():
            with prints_to_stderr():
                return self._work(Steps(self._name), request)
        # What a worker process changes never reaches the calling program anyway.
        if self._stays and os.getpid() == self._home_pid:
            return self._call_here(request)
        if not (self._host and self._host.is_usable):
            self._host = Forked(self._work, self._name, self._timeout_s)
        return self._host.call(request)

    def _call_here(self, request: object) -> Any:
        if not self._may_scout:
            return in_thread(self._work, Steps(self._name), request, self._timeout_s)
        scout = Scout(self._work, self._name, request, self._timeout_s)
        try:
            return in_thread(self._work, scout.follower, request, self._timeout_s)
        finally:
            scout.kill()
            self._may_scout = not scout.got_stuck

    def close(self) -> None:
        if self._host:
            self._host.close()
