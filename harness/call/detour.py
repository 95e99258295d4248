"""A call whose packets take a detour through the relay, the gateway or kernel netem."""

import asyncio
import contextlib
import math
import os
import pickle
import socket
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass

from ...netem import stage
from ...netem.link import Datagram, LinkLog, Sent
from ...netem.queue import ImpairmentQueue
from ...profiles import Profile
from ...rtp.packet import is_rtcp
from ..errors import InputError, RigError
from ..lab.processes import child, python_command


@dataclass(frozen=True)
class Detour:
    kind: stage.Stage
    profile: Profile
    profile_start_frame: int
    clock_rate: int


@dataclass(frozen=True)
class OpenDetour:
    socket_fds: tuple[int, int]
    start: Callable[[float], None]


@contextlib.asynccontextmanager
async def open_detour(detour: Detour, duration_s: float) -> AsyncIterator[OpenDetour]:
    with contextlib.ExitStack() as stack:
        ours, theirs = (stack.enter_context(end) for end in socket.socketpair())
        async with child(python_command(stage.__name__), pass_fds=[theirs.fileno()]) as process:
            start_s = detour.profile_start_frame / 50
            job = stage.StageJob(detour.kind, detour.profile, start_s, duration_s, detour.clock_rate, theirs.fileno())
            process.stdin.write(pickle.dumps(job))
            theirs.close()
            message, fds, _, _ = await asyncio.to_thread(socket.recv_fds, ours, 4096, 2)
            for fd in fds:
                stack.callback(os.close, fd)
            if not fds:
                raise (
                    InputError(message.decode())
                    if message
                    else RigError(f"The {detour.kind} {await process.last_words()}")
                )
            yield OpenDetour((fds[0], fds[1]), lambda start_s: process.stdin.write(pickle.dumps(start_s)))
            if process.process.returncode is not None:
                raise RigError(f"The {detour.kind} {await process.last_words()}")


def after_detour(log: LinkLog, arrivals: list[tuple[float, bytes]], detour: Detour) -> LinkLog:
    """The log of packets as they came out of the stage, from the log of their going in.

    The relay and the gateway are held to the profile's times, so a packet that they drop or let through wrongly
    makes the run invalid. netem has no plan, so only our own lateness counts against it.
    """
    times_s: dict[bytes, list[float]] = defaultdict(list)
    for time_s, data in arrivals:
        times_s[data].append(time_s)
    entered = [datagram for datagram in log.datagrams if datagram.to_device and not is_rtcp(datagram.data)]
    plan: ImpairmentQueue[None] = ImpairmentQueue(detour.profile)
    sent = []
    for entry, datagram in zip(log.sent, entered, strict=False):
        actual_s = times_s[datagram.data]
        planned_s = [time_s - (entry.actual_s - entry.planned_s) for time_s in actual_s]
        if detour.kind != "netem":
            plan.push(None, entry.frame - detour.profile_start_frame, entry.offered_s)
            planned_s = [release.due_s for release in plan.pop_due(math.inf)]
            planned_s += [-1.0] * (len(actual_s) - len(planned_s))  # due never
        for copy, due_s in enumerate(planned_s or [math.nan]):
            came_s = actual_s[copy] if copy < len(actual_s) else math.nan
            sent.append(Sent(entry.frame, entry.sequence, entry.offered_s, due_s, came_s, copy > 0))
    others = [datagram for datagram in log.datagrams if not datagram.to_device or is_rtcp(datagram.data)]
    datagrams = others + [Datagram(time_s, True, data) for time_s, data in arrivals]
    sent.sort(key=lambda entry: entry.offered_s if math.isnan(entry.actual_s) else entry.actual_s)
    return LinkLog(sent, sorted(datagrams, key=lambda datagram: datagram.time_s))
