"""Runs a user's Python so that its exit, crash or hang is a `DeviceError`, and its prints go to standard error."""

import os
import sys
from typing import Any

from .forked import Forked
from .in_place import call_in_place, prints_to_stderr
from .steps import Step, Steps, Work, is_debugger, timeout_s

__all__ = ["Runner", "Step", "Steps"]


def _is_being_debugged() -> bool:
    """Whether a debugger or a profiler follows this thread. Neither would follow the code anywhere else."""
    tracer = sys.gettrace()
    monitoring = getattr(sys, "monitoring", None)  # Python 3.12 and later
    if monitoring and monitoring.get_tool(monitoring.DEBUGGER_ID):
        return True
    return bool(sys.getprofile()) or is_debugger(getattr(tracer, "__module__", None) or type(tracer).__module__)


class Runner:
    """Calls `work` in a process of its own, which lasts from call to call, unless it has to run in this one.

    It has to if it `is_shared`: the calling program knows the code, and may look at what it has changed. It then runs
    in the calling thread, since objects such as a database connection work in no other.
    """

    def __init__(self, work: Work, name: str, is_shared: bool) -> None:
        self._work = work
        self._name = name
        self._timeout_s = timeout_s()
        self._home_pid = os.getpid()
        self._host: Forked | None = None
        # A tracer, such as coverage, keeps its findings in this process.
        self._stays = is_shared or sys.platform != "linux" or bool(sys.gettrace())

    def call(self, request: object) -> Any:
        if not self._timeout_s or _is_being_debugged():
            with prints_to_stderr():
                return self._work(Steps(self._name), request)
        # What a worker process changes never reaches the calling program anyway.
        if self._stays and os.getpid() == self._home_pid:
            return call_in_place(self._work, Steps(self._name), request, self._timeout_s)
        if not (self._host and self._host.is_usable):
            self._host = Forked(self._work, self._name, self._timeout_s)
        return self._host.call(request)

    def close(self) -> None:
        if self._host:
            self._host.close()
