"""Counts the calls into a user's code, and tells when one of them has hung."""

import contextlib
import ctypes
import math
import mmap
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from enum import IntEnum
from types import FrameType
from typing import Any

from ...errors import DeviceError, InputError

POLL_S = 0.05

_VARIABLE = "VOIPBENCH_PYTHON_TIMEOUT_S"
_USUAL_TIMEOUT_S = 20.0
_START_FACTOR = 2  # an import or a constructor may have a model to load
_MOST_PLACE_BYTES = 1000


class Step(IntEnum):
    IMPORT = 0
    INIT = 1
    PUSH = 2
    PULL = 3

    def __str__(self) -> str:
        return ("at import", "in __init__", "in push", "in pull")[self]


def timeout_s() -> float:
    """How long a `push` or a `pull` may take. 0 means no limit."""
    text = os.environ.get(_VARIABLE) or str(_USUAL_TIMEOUT_S)
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise InputError(f'{_VARIABLE} is "{text}". Give seconds, or 0 for no limit.')


def is_debugger(module: str) -> bool:
    return module.lstrip("_").startswith(("bdb", "pdb", "ipdb", "pudb", "pydev", "debugpy"))


class _Position(ctypes.Structure):
    """Where the user's code has got to, in a form that two processes can share."""

    _fields_ = (
        ("count", ctypes.c_int64),  # of the steps that have begun
        ("step", ctypes.c_int64),
        ("looks", ctypes.c_int64),  # how often `look_at` has run, which it cannot while C code holds the interpreter
        ("is_excused", ctypes.c_bool),  # whether a debugger has the code
        ("place", ctypes.c_char * _MOST_PLACE_BYTES),
    )


class Steps:
    """Calls the user's code, and keeps its `position` in memory that a forked child shares with its parent."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.position = _Position.from_buffer(mmap.mmap(-1, ctypes.sizeof(_Position)))
        self.is_abandoned = False

    @property
    def step(self) -> Step:
        return Step(self.position.step)

    def run(self, step: Step, function: Callable[..., Any], *arguments: object) -> Any:
        """Calls the user's code. Whatever it raises becomes a `DeviceError`."""
        if self.is_abandoned:
            raise DeviceError(f"{self.name} was given up.")
        self.position.step = step
        self.position.count += 1
        try:
            return function(*arguments)
        except BaseException as error:
            if isinstance(error, KeyboardInterrupt) and _hears_ctrl_c():
                raise
            last = traceback.extract_tb(error.__traceback__)[-1]
            message = f"{self.name} raised {_described(error)} at {last.filename}, line {last.lineno}."
            raise DeviceError(message) from error

    def look_at(self, thread_id: int) -> None:
        """Notes, from another thread, where the code is and whether a debugger has it."""
        frame: FrameType | None = sys._current_frames().get(thread_id)
        stack = list(traceback.walk_stack(frame)) if frame else []
        modules = [str(each.f_globals.get("__name__")).partition(".")[0] for each, _ in stack]
        places = (
            f"{each.f_code.co_filename}, line {line}"
            for (each, line), module in zip(stack, modules, strict=True)
            if module not in sys.stdlib_module_names
        )
        self.position.place = next(places, "").encode(errors="replace")[-_MOST_PLACE_BYTES:]
        self.position.is_excused = any(map(is_debugger, modules))
        self.position.looks += 1


Work = Callable[[Steps, Any], Iterator[Any]]
"""Takes a request, and yields None wherever it can be paused, and at last its answer, if it has one.

It calls the user's code only through `Steps.run`.
"""


def _hears_ctrl_c() -> bool:
    return threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGINT) != signal.SIG_IGN


def _described(error: BaseException) -> str:
    try:
        return " ".join(repr(error).split())[:300]
    except Exception:
        return type(error).__name__


class HangWatch:
    """Adds up the time that one step takes. Time in which we were stopped ourselves, as by Ctrl-Z, does not count."""

    def __init__(self, steps: Steps, limit_s: float) -> None:
        self._steps = steps
        self._limit_s = limit_s
        self._count = steps.position.count
        self._looks = steps.position.looks
        self._last_s = time.monotonic()
        self._stuck_s = 0.0
        self._locked_s = 0.0

    def has_hung(self, is_excused: bool = False) -> bool:
        """Whether the step has run out of time. Ask every `POLL_S`, or more often."""
        position = self._steps.position
        now_s = time.monotonic()
        passed_s = min(now_s - self._last_s, 2 * POLL_S)
        is_fine = is_excused or position.is_excused or position.count != self._count
        self._stuck_s = 0.0 if is_fine else self._stuck_s + passed_s
        self._locked_s = 0.0 if position.looks != self._looks else self._locked_s + passed_s
        self._last_s = now_s
        self._count = position.count
        self._looks = position.looks
        return self._stuck_s > self._allowed_s()

    def _allowed_s(self) -> float:
        return self._limit_s * (_START_FACTOR if self._steps.step <= Step.INIT else 1)

    def error(self) -> DeviceError:
        steps = self._steps
        holds_the_interpreter = self._locked_s > self._stuck_s / 2
        place = "in C code" if holds_the_interpreter else f"at {steps.position.place.decode(errors='replace')}"
        return DeviceError(
            f"{steps.name} hung {steps.step} for {self._allowed_s():g} s, {place}. "
            f"If it is only slow, raise {_VARIABLE} from {self._limit_s:g}."
        )
