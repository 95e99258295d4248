"""Runs one call between two terminals, in virtual or in real time."""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from ....netem.crossing import Crossing
from ....netem.link import LinkLog
from ....netem.pacer import Node
from ....profiles import Profile
from ....rtp.client import Terms
from ....rtp.codecs import Codec
from ...devices.base import CallSetup, Device
from ...errors import DeviceError
from ...lab.audio.port import DeviceOutput
from ...lab.lab import Lab
from ...lab.pacing import LOOPBACK, free_rtp_port, paced, udp_socket
from ..drivers import SETTLE_S, OnProgress, Outcome, processor_ticks, steal_percent, step_nodes, until_done


@dataclass(frozen=True)
class Side:
    name: str
    device: Device
    codec: Codec
    lab: Lab


def _seen_at(side: int, logs: Sequence[LinkLog]) -> LinkLog:
    """What left one terminal and what reached it. `logs` are by the side that sent."""
    left = [datagram for datagram in logs[side].datagrams if not datagram.to_device]
    came = [datagram for datagram in logs[1 - side].datagrams if datagram.to_device]
    return LinkLog(logs[1 - side].sent, sorted(left + came, key=lambda datagram: datagram.time_s))


async def run_virtual_pair(
    nodes: Sequence[Node[DeviceOutput]], setups: Sequence[CallSetup], profile: Profile, on_progress: OnProgress
) -> list[Outcome]:
    terms, duration_s, start_unix_s = [Terms.usual(setup.codec) for setup in setups], setups[0].duration_s, time.time()
    ways = [Crossing(profile, terms[side], terms[1 - side], f"{setups[side].seed} gateway") for side in (0, 1)]
    routes = [(nodes[0], ways[0]), (nodes[1], ways[1]), (ways[0], nodes[1]), (ways[1], nodes[0])]
    await step_nodes(routes, duration_s, on_progress)  # type: ignore[arg-type]
    logs, outcomes = [way.finish(duration_s) for way in ways], []
    for side, node in enumerate(nodes):
        ours, theirs = ((LOOPBACK, port + 4 * side) for port in (40000, 40002))
        outcomes.append(Outcome(_seen_at(side, logs), node.finish(duration_s), ours, theirs, theirs, start_unix_s))
    return outcomes


async def run_realtime_pair(
    sides: Sequence[Side], setups: Sequence[CallSetup], profile: Profile, on_progress: OnProgress
) -> list[Outcome]:
    """Each terminal has a call with us. One pacer for each direction passes the packets from socket to socket."""
    duration_s = setups[0].duration_s
    async with contextlib.AsyncExitStack() as stack:
        sockets, ends = [], []
        for side, setup in zip(sides, setups, strict=True):
            address = side.device.address
            sockets.append(stack.enter_context(udp_socket(address, side.lab.file.rtp_port or free_rtp_port(address))))
            ends.append(await stack.enter_async_context(side.device.connect(setup, sockets[-1].getsockname())))
        terms = [end.terms or Terms.usual(setup.codec) for end, setup in zip(ends, setups, strict=True)]
        packings = {getattr(each.codec, "octet_aligned", False) for each in terms}
        if len(packings) > 1 and terms[0].codec.is_mode_of(terms[1].codec):
            raise DeviceError("One terminal packs AMR octet-aligned, and the other does not. Give octet-align=1.")
        pacers = []
        for here, there in ((0, 1), (1, 0)):
            way = partial(Crossing, profile, terms[here], terms[there], f"{setups[here].seed} gateway")
            peers = ends[there].rtp_address, ends[there].rtcp_address
            pacers.append(
                await stack.enter_async_context(paced(way, sockets[here], *peers, duration_s, sends_by=sockets[there]))
            )
        ticks_before, start_s, start_unix_s = processor_ticks(), time.monotonic() + SETTLE_S, time.time() + SETTLE_S
        pacing = [asyncio.ensure_future(pacer.run(start_s)) for pacer in pacers]
        recording = [asyncio.ensure_future(end.record(start_s)) for end in ends]
        await until_done([*pacing, *recording], start_s, duration_s, on_progress)
        logs, steal, outcomes = [task.result()[0] for task in pacing], steal_percent(ticks_before), []
        for index, (end, udp) in enumerate(zip(ends, sockets, strict=True)):
            addresses = udp.getsockname(), end.rtp_address, end.rtcp_address
            seen = Outcome(_seen_at(index, logs), recording[index].result(), *addresses, start_unix_s, steal, start_s)
            outcomes.append(replace(seen, device_log=end.log))
            if end.agreements and not end.agreements.empty():
                end.log.note("the terminal changed the terms of the call, which were not followed")
    return outcomes
