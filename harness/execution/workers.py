"""Spreads work that needs no wall clock over the processor's cores."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from multiprocessing.connection import Connection, wait
from typing import TypeVar

from ..errors import RigError
from ..lab.processes import dying_with_parent

T = TypeVar("T")
R = TypeVar("R")

# Each may hold a gigabyte of fullband audio.
_MOST_BY_DEFAULT = 4
_FEWEST_TASKS_BY_DEFAULT = 5
_WORTH_SPREADING_S = 120
_LONGEST_SIDE_BY_SIDE_S = 1200  # to keep the whole run under a gigabyte


def worker_count(asked: int | None, tasks: int) -> int:
    """Workers are forked, so that they share what has been prepared. Only on Linux is that safe enough."""
    if sys.platform != "linux" or multiprocessing.current_process().daemon:
        return 1
    usual = min(len(os.sched_getaffinity(0)), _MOST_BY_DEFAULT) if tasks >= _FEWEST_TASKS_BY_DEFAULT else 1
    return min(asked or usual, tasks)


def workers_for_calls(asked: int | None, durations_s: Sequence[float]) -> int:
    """For the calls of a cell that runs on its own."""
    if sum(durations_s) < _WORTH_SPREADING_S or (max(durations_s) > _LONGEST_SIDE_BY_SIDE_S and not asked):
        return 1
    workers = worker_count(asked, max(len(durations_s), _FEWEST_TASKS_BY_DEFAULT))
    # Five calls on two cores end sooner as three and two than as two, two and one.
    has_a_straggler = workers > 1 and not asked and len(durations_s) % workers == 1
    return min(workers + has_a_straggler, len(durations_s))


def _serve(work: Callable[[T], R], tasks: Sequence[T], pipe: Connection) -> None:
    if die_with_parent := dying_with_parent():
        die_with_parent()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    while True:
        index = pipe.recv()
        try:
            pipe.send((work(tasks[index]), None))
        except Exception as error:
            pipe.send((None, error))


def spread(work: Callable[[T], R], tasks: Sequence[T], workers: int) -> Iterator[tuple[int, R]]:
    """Gives each task's index and result as it ends. Tasks begin in their order, and the first error is raised."""
    if workers < 2:
        yield from enumerate(map(work, tasks))
        return
    context, waiting, busy = multiprocessing.get_context("fork"), iter(range(len(tasks))), dict[Connection, int]()

    def hand_out(pipe: Connection) -> None:
        if (index := next(waiting, None)) is not None:
            busy[pipe] = index
            pipe.send(index)

    with ExitStack() as stack:
        for _ in range(workers):
            ours, theirs = context.Pipe()
            with theirs:
                process = context.Process(target=_serve, args=(work, tasks, theirs), daemon=True)
                process.start()
            for end in (ours.close, process.join, process.kill):
                stack.callback(end)
            hand_out(ours)
        while busy:
            ready = wait(list(busy))
            for pipe in [pipe for pipe in busy if pipe in ready]:
                try:
                    result, error = pipe.recv()
                except (EOFError, OSError):
                    raise RigError("A worker process died. If memory is short, run with --jobs 1.") from None
                if error:
                    raise error
                index = busy.pop(pipe)
                hand_out(pipe)
                yield index, result
