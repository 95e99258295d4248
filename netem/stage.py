"""Runs the relay, the gateway or kernel netem as the impairment stage of one call, in a process of its own.

The stage lies between two sockets, which it hands to its parent: what is sent through the first comes out of the
second. The kernel's stages live in namespaces of this process, so the host's network is never touched.

The parent writes a pickled `StageJob` to standard input, and gets on its channel either the two sockets or the text
of an error. It then writes the call's pickled start time, and closes standard input to end the stage.
"""

import contextlib
import math
import pickle
import select
import socket
import sys
from dataclasses import dataclass

import numpy as np

from ..profiles import Profile
from ..profiles.editing import join, loop
from .detour import Stage
from .kernel.claims import kernel_access
from .kernel.gateway import open_gateway
from .kernel.namespaces import enter_new_namespace, sockets_around_a_router
from .kernel.qdisc import open_netem
from .kernel.rules import Flows
from .kernel.settings import NetemSettings, fit_profile
from .pacer import raise_priority
from .relay import Relay
from .serving import Adapter, StageError, serve

_LOOPBACK = "127.0.0.1"


@dataclass(frozen=True)
class StageJob:
    stage: Stage
    profile: Profile
    profile_start_s: float
    duration_s: float
    clock_rate: int
    channel_fd: int


def _loopback_pair() -> list[socket.socket]:
    sockets = [socket.socket(socket.AF_INET, socket.SOCK_DGRAM) for _ in range(2)]
    for udp in sockets:
        udp.bind((_LOOPBACK, 0))
    return sockets


def _from_first_packet(job: StageJob) -> Profile:
    """These stages start a profile with the stream, so the constant part before the speech becomes part of it."""
    lead_in = (
        [loop(Profile("", np.array([job.profile.compensation_ms])), job.profile_start_s)] if job.profile_start_s else []
    )
    return join([*lead_in, loop(job.profile, job.duration_s)])


def _wait_for_a_path(entry: socket.socket, tap: socket.socket) -> None:
    """New links take a moment to come up, and the first packet waits for ARP."""
    for _ in range(100):
        with contextlib.suppress(OSError):
            entry.send(b"\0")
        if select.select([tap], [], [], 0.05)[0]:
            break
    while select.select([tap], [], [], 0.05)[0]:
        tap.recv(16)


def _run(job: StageJob, channel: socket.socket, stack: contextlib.ExitStack) -> None:
    adapter: Adapter | None = None
    if job.stage == "relay":
        entry, tap = _loopback_pair()
        adapter = Relay(
            (_LOOPBACK, 0), tap.getsockname(), _from_first_packet(job), clock_rate=job.clock_rate, rtcp=False
        )
        entry.connect(adapter.address)
    elif job.stage == "gateway":
        with kernel_access("The gateway"):
            entry, tap = sockets_around_a_router()
        entry.connect(tap.getsockname())
        _wait_for_a_path(entry, tap)
        adapter = stack.enter_context(open_gateway(Flows(), _from_first_packet(job), clock_rate=job.clock_rate))
    else:
        with kernel_access("netem"):
            enter_new_namespace()
        entry, tap = _loopback_pair()
        entry.connect(tap.getsockname())
        entry.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 22)
        netem, steps = stack.enter_context(open_netem("lo")), [(job.profile_start_s, fit_profile(job.profile))]
        netem.change(NetemSettings(delay_ms=job.profile.compensation_ms))
    socket.send_fds(channel, [b"ready"], [entry.fileno(), tap.fileno()])
    start_s: float = pickle.load(sys.stdin.buffer)
    if adapter:
        raise_priority()
        serve(adapter, sys.stdin.fileno())
    else:
        netem.play(steps, start_s, math.inf, sys.stdin.fileno(), lambda at_s, active: None)


def main() -> None:
    with contextlib.suppress(EOFError):
        job: StageJob = pickle.load(sys.stdin.buffer)
        with socket.socket(fileno=job.channel_fd) as channel:
            try:
                with contextlib.ExitStack() as stack:
                    _run(job, channel, stack)
            except StageError as error:
                channel.send(str(error).encode())
