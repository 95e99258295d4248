"""Gives a run an event loop of its own, and a thread too where the caller's thread already has a loop.

A run computes for seconds at a time, so it cannot share a loop. A user's own code must still run in the thread that
called us, because objects such as a database connection work in no other. So the run's thread hands such work back.
"""

import asyncio
import concurrent.futures
import contextlib
import contextvars
import queue
import threading
from collections.abc import Callable, Coroutine
from typing import Any, Generic, TypeVar

T = TypeVar("T")
Errand = Callable[[], None]

_POLL_S = 0.05
_run_thread: "contextvars.ContextVar[_RunThread[Any] | None]" = contextvars.ContextVar("run_thread", default=None)


class _RunThread(threading.Thread, Generic[T]):
    """Runs a coroutine. `hand_over` is given each errand for the calling thread, and None at the end."""

    def __init__(self, coroutine: Coroutine[Any, Any, T], hand_over: Callable[[Errand | None], object]) -> None:
        super().__init__(name="voipbench")
        self.hand_over = hand_over
        self.is_cancellation_due = False
        self._caller: threading.Thread | None = threading.current_thread()
        self._loop = asyncio.SelectorEventLoop()
        context = contextvars.copy_context()
        context.run(_run_thread.set, self)
        self.task = self._loop.create_task(coroutine, context=context)
        self.start()

    def run(self) -> None:
        try:
            with asyncio.Runner(loop_factory=lambda: self._loop) as runner:
                while not self.task.done():
                    runner.run(asyncio.wait([self.task], timeout=_POLL_S))
                    self.cancel_if_abandoned()
        finally:
            with contextlib.suppress(RuntimeError):  # the caller's loop is closed
                self.hand_over(None)

    def cancel(self) -> None:
        """Has the run stop and clean up: at its next `await`, or sooner if it calls `stop_if_cancelled`."""
        self.is_cancellation_due = True
        with contextlib.suppress(RuntimeError):  # it has ended already
            self._loop.call_soon_threadsafe(lambda: self.is_cancellation_due and self.task.cancel())

    def cancel_if_abandoned(self) -> None:
        """Ctrl-C may end the calling thread and cancel nothing. Python would then wait for the whole run."""
        if self._caller and not self._caller.is_alive():
            self._caller = None
            self.cancel()


def run_to_end(coroutine: Coroutine[Any, Any, T]) -> T:
    """`asyncio.run`, which also works inside a running loop, as in a notebook."""
    if not _has_running_loop():
        # aiomqtt needs a selector loop, which is not the default on Windows.
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            return runner.run(coroutine)
    # Not a SimpleQueue, whose `get` loses its timeout if that runs out while a signal is being handled.
    errands: queue.Queue[Errand | None] = queue.Queue()
    thread = _RunThread(coroutine, errands.put)
    try:
        while thread.is_alive():
            stop_if_cancelled()
            with contextlib.suppress(queue.Empty):
                (errands.get(timeout=_POLL_S) or thread.join)()
    except BaseException:
        thread.cancel()
        thread.join()
        raise
    return thread.task.result()


async def run_aside(coroutine: Coroutine[Any, Any, T]) -> T:
    """Awaits a coroutine that blocks, and leaves this loop free meanwhile."""
    errands: asyncio.Queue[Errand | None] = asyncio.Queue()
    loop = asyncio.get_running_loop()
    thread = _RunThread(coroutine, lambda errand: loop.call_soon_threadsafe(errands.put_nowait, errand))
    try:
        while errand := await errands.get():
            errand()
    except BaseException:
        thread.cancel()
        if _has_running_loop():  # it has none if this coroutine is being discarded
            await asyncio.to_thread(thread.join)
        raise
    return thread.task.result()


def is_aside() -> bool:
    """Whether the run has a thread of its own."""
    return _run_thread.get() is threading.current_thread()


def in_calling_thread(work: Callable[[], T]) -> T:
    """Has the thread that started the run do some work, and waits for the result."""
    thread = _run_thread.get()
    if not (thread and is_aside()):
        return work()
    outcome: concurrent.futures.Future[T] = concurrent.futures.Future()

    def errand() -> None:
        try:
            outcome.set_result(work())
        except Exception as error:
            outcome.set_exception(error)

    thread.hand_over(errand)
    while not concurrent.futures.wait([outcome], _POLL_S).done:
        stop_if_cancelled()
    return outcome.result()


def stop_if_cancelled() -> None:
    """Raises `CancelledError` if the run was interrupted. Code that works or waits with no `await` has to ask."""
    thread = _run_thread.get()
    if thread:
        thread.cancel_if_abandoned()
    if thread and thread.is_cancellation_due:
        thread.is_cancellation_due = False  # a second cancellation would break off the clean-up
        raise asyncio.CancelledError
    task = asyncio.current_task() if _has_running_loop() else None
    if task and task.cancelling():
        raise asyncio.CancelledError


def _has_running_loop() -> bool:
    try:
        return bool(asyncio.get_running_loop())
    except RuntimeError:
        return False
