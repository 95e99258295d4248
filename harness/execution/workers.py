"""Spreads work that needs no wall clock over the processor's cores."""

import contextlib
import gc
import inspect
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Awaitable, Callable, Generator, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

from ..console import warn
from ..devices.python import class_in
from ..devices.site import Site, Station
from ..errors import RigError, VoipbenchError, is_bad_input
from ..threads import run_to_end, stop_if_cancelled
from .helper_process import HelperProcess, Requests
from .shipping import packed, stands_alone, unpacked

T = TypeVar("T")
R = TypeVar("R")

_MOST_BY_DEFAULT = 4  # each may hold a gigabyte of fullband audio
_FEWEST_TASKS_BY_DEFAULT = 5
_WORTH_SPREADING_S = 120
_LONGEST_SIDE_BY_SIDE_S = 1200  # to keep the whole run under a gigabyte
_LAST_WORK_S = 10.0
_POLL_S = 0.05
_DIED = "A worker process died. If memory is short, run with --jobs 1."


class _Worker(HelperProcess):
    """Its first request is the calling program's arguments and classes, and each later one a function and a task."""

    def __init__(self, classes: bytes | None) -> None:
        super().__init__(__name__)
        self.has_classes = False
        # In a thread, since it takes the worker a second to load voipbench.
        self.greeting = threading.Thread(target=self._greet, args=(classes,), daemon=True)
        self.greeting.start()

    def _greet(self, classes: bytes | None) -> None:
        with contextlib.suppress(EOFError):  # its first task will fail too, and say so
            self.has_classes = self.ask((sys.argv, classes or b""))


class Workers(contextlib.AbstractContextManager["Workers"]):
    """A run's worker processes, each started when it is first needed.

    With `jobs`, that many do all the work. By default this process works too, so a small run waits for none.
    `is_in_program` says that this process is a user's program, whose modules a `python:` device may share.
    """

    def __init__(self, jobs: int | None, site: Site | None = None, is_in_program: bool = False) -> None:
        self._is_in_program = is_in_program
        self._jobs = jobs
        self._site = site or Site({}, is_home=True)
        self._workers: list[_Worker] = []

    def __exit__(self, *_: object) -> None:
        """Lets each worker close its devices, so that a user's class can finish its files."""
        with contextlib.ExitStack() as stack:
            while self._workers:
                worker = self._workers.pop()
                stack.callback(worker.close, _LAST_WORK_S)
                if worker.greeting.is_alive():
                    worker.kill()
                else:
                    worker.tell(None)

    def count_for(self, tasks: int) -> int:
        """How many processes should share this many tasks."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        usual = min(cores, _MOST_BY_DEFAULT) if tasks >= _FEWEST_TASKS_BY_DEFAULT else 1
        return min(self._jobs or usual, tasks)

    def count_for_calls(self, durations_s: Sequence[float]) -> int:
        """How many processes should share the calls of a cell that runs on its own."""
        if sum(durations_s) < _WORTH_SPREADING_S or (max(durations_s) > _LONGEST_SIDE_BY_SIDE_S and not self._jobs):
            return 1
        return min(self.count_for(max(len(durations_s), _FEWEST_TASKS_BY_DEFAULT)), len(durations_s))

    def can_open(self, stations: Iterable[Station]) -> bool:
        """Whether a worker would have the very same virtual devices as this process."""
        return all(map(self._can_open, stations))

    def _can_open(self, station: Station) -> bool:
        if not self._site.given_class(station):
            named = class_in(station.device)
            return not (named and self._is_in_program) or stands_alone(named[0])
        # The program may want to see what its class does, so that leaves only if the program asks for workers.
        if (self._jobs or 1) < 2 or not self._classes:
            return False
        (worker,) = self._started(1)
        worker.greeting.join()
        return worker.has_classes

    @cached_property
    def _classes(self) -> bytes | None:
        return packed(self._site.classes, may_import=False) if self._jobs and self._site.classes else None

    def map(self, work: Callable[[T], R], tasks: Iterable[T], count: int, on_done: Callable[[int, R], None]) -> None:
        """Has `count` processes do the tasks in order. `on_done` gets each one's index and result as it ends."""
        with contextlib.closing(self._spread(work, work, tasks, count)) as outcomes:
            for index, result in outcomes:
                on_done(index, result)

    async def map_at_sites(
        self, work: Callable[[Site, T], Awaitable[R]], tasks: Iterable[T], count: int, on_done: Callable[[int, R], None]
    ) -> None:
        """`map` for work that needs devices. It gets the site of the process that does it."""
        with contextlib.closing(self._spread(work, partial(work, self._site), tasks, count)) as outcomes:
            for index, result in outcomes:
                on_done(index, await result if inspect.iscoroutine(result) else result)

    def _started(self, count: int) -> list[_Worker]:
        while len(self._workers) < count:
            self._workers.append(_Worker(self._classes))
        return self._workers[:count]

    def _spread(
        self, work: Callable[..., Any], work_here: Callable[[T], Any], tasks: Iterable[T], count: int
    ) -> Generator[tuple[int, Any], None, None]:
        """Gives each task's index and result. At the first error, the workers are killed wherever they are."""
        works_here = count < 2 or not self._jobs
        batch = _Batch(work, tasks, self._started(count - 1 if works_here else count))
        try:
            while not batch.is_done:
                stop_if_cancelled()
                if works_here and batch.outcomes.empty() and (taken := batch.take()):
                    yield taken[0], work_here(taken[1])
                    batch.open_tasks.remove(taken[0])
                    continue
                with contextlib.suppress(queue.Empty):
                    yield batch.next_outcome()
        except BaseException:
            for worker in self._workers:
                worker.kill()
            batch.end()
            self.__exit__()
            raise
        batch.end()


class _Batch:
    """Tasks that are handed to whoever is free. A thread for each worker waits for its answers."""

    def __init__(self, work: Callable[..., Any], tasks: Iterable[Any], workers: Sequence[_Worker]) -> None:
        self.outcomes: queue.Queue[tuple[int, Any, BaseException | None]] = queue.Queue()
        self.open_tasks: set[int] = set()
        """The indices of those that have been taken, and whose result has not been passed on."""
        self._work = work
        self._tasks = enumerate(tasks)
        self._are_all_taken = False
        self._lock = threading.Lock()
        self._feeders = [threading.Thread(target=self._feed, args=(worker,), daemon=True) for worker in workers]
        for feeder in self._feeders:
            feeder.start()

    @property
    def is_done(self) -> bool:
        with self._lock:
            return self._are_all_taken and not self.open_tasks and self.outcomes.empty()

    def take(self) -> tuple[int, Any] | None:
        with self._lock:
            taken = None if self._are_all_taken else next(self._tasks, None)
            if taken:
                self.open_tasks.add(taken[0])
            else:
                self._are_all_taken = True
            return taken

    def next_outcome(self) -> tuple[int, Any]:
        """Raises the error of a task that has failed, or `queue.Empty` if none ends soon."""
        index, result, error = self.outcomes.get(timeout=_POLL_S)
        if error:
            raise error
        self.open_tasks.remove(index)
        return index, result

    def end(self) -> None:
        self._are_all_taken = True
        for feeder in self._feeders:
            feeder.join()

    def _feed(self, worker: _Worker) -> None:
        try:
            while worker.greeting.is_alive() and not self._are_all_taken:
                worker.greeting.join(_POLL_S)
            while taken := self.take():
                result, error = worker.ask((self._work, taken[1]))
                self.outcomes.put((taken[0], result, error))
        except BaseException as failure:
            self.outcomes.put((-1, None, RigError(_DIED) if isinstance(failure, EOFError) else failure))


def _portable(error: Exception) -> Exception:
    """The error in a form that reaches the calling program. One that nobody expected says where it arose."""
    if not (isinstance(error, VoipbenchError | OSError) or is_bad_input(error)):
        error.add_note("".join(["In a worker:\n", *traceback.format_tb(error.__traceback__)]))
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RigError(f"{type(error).__name__}: {error}")
    return error


async def _serve(requests: Requests) -> None:
    sys.argv, package = next(requests, ([], b""))
    classes = unpacked(package)
    requests.answer(bool(classes))  # if it has none, the calling program makes their calls itself
    async with Site(classes, is_home=False) as site:
        for work, task in requests:
            try:
                is_at_site = inspect.iscoroutinefunction(work)
                requests.answer((await work(site, task) if is_at_site else work(task), None))
            except Exception as error:
                requests.answer((None, _portable(error)))


def main() -> None:
    """The worker's own end."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the calling program decides what Ctrl-C does
    warnings.showwarning = lambda message, *_, **__: warn(f"Warning: {message}")
    gc.set_threshold(100_000)  # a call keeps all its packets, and each collection would walk through them
    run_to_end(_serve(Requests()))
    gc.freeze()  # spares the last collections
