"""Runs a node against the wall clock and a UDP socket, in a process of its own.

An event loop wakes a millisecond late, and a thread waits for the interpreter's lock. This loop sleeps until
just before each deadline and spins through the rest, with real-time priority where the system allows it.

The parent writes a `Job` to standard input and reads `READY`. It then writes the start time, on the monotonic
clock, and any number of `Order`s, and reads, pickled, the node's result and what came out of the detour.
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
_LEAD_S = 0.00012  # packets are made this early, since that takes so long with a cold cache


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
    sending_fd: int | None = None
    """The socket that datagrams leave by, if it is not the one at which they arrive."""
    on_entry: Callable[[Any, bytes, float], None] | None = None
    """Puts the detour in front of the node: RTP that arrives enters it, and goes to the node when it comes out.

    This is called with the node, each packet that enters, and the time.
    """


@dataclass(frozen=True)
class Order:
    """A change during the call."""

    carry_out: Callable[[Any, float], None]
    """Takes the node and the time."""
    rtp_peer: Address
    rtcp_peer: Address | None


def framed(message: object) -> bytes:
    """A message as the pacer reads it."""
    data = pickle.dumps(message)
    return len(data).to_bytes(8) + data


def read_message() -> Any:
    """Reads no further than the message's end, so that `select` sees the next one."""

    def read(count: int) -> bytes:
        data = bytearray()
        while len(data) < count:
            if not (part := os.read(sys.stdin.fileno(), count - len(data))):
                raise EOFError
            data += part
        return bytes(data)

    return pickle.loads(read(int.from_bytes(read(8))))


def raise_priority() -> None:
    """Asks for real-time scheduling, and does without where the system has none or does not allow it."""
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(10))


def _drive(node: Node[Any], job: Job, start_s: float) -> Arrivals:
    peers: Job | Order = job
    udp, *detour = (socket.socket(fileno=fd) for fd in (job.socket_fd, *(job.detour_fds or ())))
    out = udp if job.sending_fd is None else socket.socket(fileno=job.sending_fd)
    on_entry = job.on_entry if detour else None
    arrivals: Arrivals = []
    while (now_s := time.monotonic() - start_s) < job.duration_s:
        deadline_s = node.next_deadline_s()
        if deadline_s <= now_s + _LEAD_S and deadline_s < job.duration_s:
            due = node.pop_due(max(deadline_s, now_s))
            while time.monotonic() - start_s < deadline_s:
                pass
            for data in due:
                if detour and not on_entry and not is_rtcp(data):
                    detour[0].send(data)
                elif peer := peers.rtcp_peer if is_rtcp(data) else peers.rtp_peer:
                    out.sendto(data, peer)
            node.sent(time.monotonic() - start_s)
            continue
        sleep_s = max(min(deadline_s, job.duration_s) - now_s - _SPIN_S, 0)
        readable, _, _ = select.select([udp, sys.stdin, *detour[1:]], [], [], sleep_s)
        if sys.stdin in readable:
            order: Order = read_message()
            order.carry_out(node, time.monotonic() - start_s)
            peers = order
        if udp in readable:
            data, now_s = udp.recv(65536), time.monotonic() - start_s
            if now_s < 0:
                pass  # what a device sent while we got ready has waited in the socket
            elif on_entry and not is_rtcp(data):
                detour[0].send(data)
                on_entry(node, data, now_s)
            else:
                node.receive(data, now_s)
        if detour and detour[1] in readable:
            data = detour[1].recv(65536)
            if on_entry:
                node.receive(data, time.monotonic() - start_s)
            else:
                udp.sendto(data, peers.rtp_peer)
                arrivals.append((time.monotonic() - start_s, data))
    return arrivals


def main() -> None:
    with contextlib.suppress(EOFError, BrokenPipeError):
        job: Job = read_message()
        node = job.make_node()
        gc.disable()  # a collection takes milliseconds, and the call makes no cycles
        os.write(sys.stdout.fileno(), READY)
        start_s: float = read_message()
        raise_priority()
        arrivals = _drive(node, job, start_s)
        pickle.dump((node.finish(job.duration_s), arrivals), sys.stdout.buffer)
