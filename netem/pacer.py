"""Runs a node against the wall clock and a UDP socket, in a process of its own.

An event loop wakes a millisecond late, and a thread waits for the interpreter's lock. This loop sleeps until
just before each deadline and spins through the rest, with real-time priority where the system allows it.

The parent writes a pickled `Job` to standard input and reads `READY`. It then writes the pickled start time, on
the monotonic clock, and reads, pickled, the node's result and what came out of the detour.
If standard input closes, the pacer stops.
"""

import contextlib
import gc
import os
import pickle
import select
import socket
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from ..rtp.packet import is_rtcp

Address = tuple[str, int]
Arrivals = list[tuple[float, bytes]]
R = TypeVar("R", covariant=True)

READY = b"ready\n"
_SPIN_S = 0.0005


class Node(Protocol[R]):
    """One end of a call, with no I/O and no clock. Times are seconds from the start of the call."""

    def receive(self, data: bytes, now_s: float) -> None: ...

    def pop_due(self, now_s: float) -> list[bytes]:
        """The datagrams to send now."""

    def sent(self, now_s: float) -> None:
        """The datagrams from `pop_due` have left. In real time that is a little after they were taken."""

    def next_deadline_s(self) -> float:
        """When `pop_due` next has work; infinite if it has none."""

    def finish(self, now_s: float) -> R: ...


@dataclass(frozen=True)
class Job:
    make_node: Callable[[], Node[Any]]
    socket_fd: int
    rtp_peer: Address
    rtcp_peer: Address | None
    duration_s: float
    detour_fds: tuple[int, int] | None = None
    """Two sockets. RTP leaves by the first, and goes on to its peer when it comes out of the second."""


def raise_priority() -> None:
    """Asks for real-time scheduling, and does without where the system has none or does not allow it."""
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(10))


def _drive(node: Node[Any], job: Job, start_s: float) -> Arrivals | None:
    """Returns None if the parent went away before the end."""
    udp, *detour = (socket.socket(fileno=fd) for fd in (job.socket_fd, *(job.detour_fds or ())))
    arrivals: Arrivals = []
    while (now_s := time.monotonic() - start_s) < job.duration_s:
        deadline_s = node.next_deadline_s()
        if deadline_s <= now_s:
            for data in node.pop_due(now_s):
                if detour and not is_rtcp(data):
                    detour[0].send(data)
                elif peer := job.rtcp_peer if is_rtcp(data) else job.rtp_peer:
                    udp.sendto(data, peer)
            node.sent(time.monotonic() - start_s)
            continue
        sleep_s = max(min(deadline_s, job.duration_s) - now_s - _SPIN_S, 0)
        readable, _, _ = select.select([udp, sys.stdin, *detour[1:]], [], [], sleep_s)
        if sys.stdin in readable:
            return None
        if udp in readable:
            node.receive(udp.recv(65536), time.monotonic() - start_s)
        if detour and detour[1] in readable:
            udp.sendto(data := detour[1].recv(65536), job.rtp_peer)
            arrivals.append((time.monotonic() - start_s, data))
    return arrivals


def main() -> None:
    with contextlib.suppress(EOFError, BrokenPipeError):
        job: Job = pickle.load(sys.stdin.buffer)
        node = job.make_node()
        gc.disable()  # a collection takes milliseconds, and the call makes no cycles
        os.write(sys.stdout.fileno(), READY)
        start_s: float = pickle.load(sys.stdin.buffer)
        raise_priority()
        if (arrivals := _drive(node, job, start_s)) is not None:
            pickle.dump((node.finish(job.duration_s), arrivals), sys.stdout.buffer)
