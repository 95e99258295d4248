"""Starts the relay, the gateway or kernel netem for one call."""

import asyncio
import contextlib
import os
import pickle
import socket
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass

from ...netem import stage
from ...netem.detour import Detour
from ..errors import InputError, RigError
from ..lab.processes import child, python_command


@dataclass(frozen=True)
class OpenStage:
    socket_fds: tuple[int, int]
    """What is sent through the first comes out of the second."""
    start: Callable[[float], None]
    """Takes the call's start on the monotonic clock."""


@contextlib.asynccontextmanager
async def open_stage(detour: Detour, duration_s: float) -> AsyncIterator[OpenStage]:
    with contextlib.ExitStack() as stack:
        ours, theirs = (stack.enter_context(end) for end in socket.socketpair())
        async with child(python_command(stage.__name__), pass_fds=[theirs.fileno()]) as process:
            start_s = detour.profile_start_frame / 50
            job = stage.StageJob(detour.stage, detour.profile, start_s, duration_s, detour.clock_rate, theirs.fileno())
            process.stdin.write(pickle.dumps(job))
            theirs.close()
            message, fds, _, _ = await asyncio.to_thread(socket.recv_fds, ours, 4096, 2)
            for fd in fds:
                stack.callback(os.close, fd)
            if message and not fds:
                raise InputError(message.decode())
            if not fds:
                raise RigError(f"The {detour.stage} {await process.last_words()}")
            yield OpenStage((fds[0], fds[1]), lambda start_s: process.stdin.write(pickle.dumps(start_s)))
            if process.process.returncode is not None:
                raise RigError(f"The {detour.stage} {await process.last_words()}")
