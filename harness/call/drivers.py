"""Runs one call: in virtual time, or on the wall clock with a pacer process for each node of the network."""

import asyncio
import contextlib
import operator
import socket
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from ...netem.detour import Stage
from ...netem.link import LinkLog
from ...netem.pacer import Address, Node
from ...rtp.codecs import FRAME_S
from ...scenarios.bench import CODEC_CHANGED, Cue, action_step
from ..devices.base import Endpoint
from ..devices.codec_schedule import stretches
from ..lab.audio.port import DeviceOutput
from ..lab.pacing import LOOPBACK, Pacer
from .ends import CallNetwork, Party, PartyLog
from .media_leg import MediaLeg
from .stage_process import open_stage

OnFraction = Callable[[float], None]
"""Is told how much of the call has passed, from 0 to 1."""

SETTLE_S = 0.4  # a sound card needs its signal this much in advance
_VIRTUAL_PAUSE_EVERY_S = 10


def virtual_addresses(party: int) -> tuple[Address, Address, Address]:
    """What a capture shows of a call that had no sockets: our address, and the device's for RTP and for RTCP."""
    port = 40000 + 4 * party
    return (LOOPBACK, port), (LOOPBACK, port + 2), (LOOPBACK, port + 2)


async def run_virtual(
    network: CallNetwork, devices: Sequence[Node[DeviceOutput]], on_fraction: OnFraction
) -> list[PartyLog]:
    """Jumps from one node's deadline to the next."""
    start_unix_s = time.time()
    duration_s = network.parties[0].setup.duration_s
    nodes = [make() for make in network.node_makers([None] * len(devices), False, ())]
    routes = network.routes(devices, nodes)
    deadlines = [sender.next_deadline_s for sender, _ in routes]
    now_s = pause_s = 0.0
    while True:
        deadlines_s = list(map(operator.call, deadlines))
        first_s = min(deadlines_s)
        now_s = max(now_s, first_s)
        if now_s >= duration_s:
            break
        sender, receiver = routes[deadlines_s.index(first_s)]
        for data in sender.pop_due(now_s):
            receiver.receive(data, now_s)
        sender.sent(now_s)
        if now_s >= pause_s:
            pause_s += _VIRTUAL_PAUSE_EVERY_S
            on_fraction(now_s / duration_s)
            await asyncio.sleep(0)  # lets a cancellation in
    links = network.link_logs([node.finish(duration_s) for node in nodes], [])
    return [
        PartyLog(link, device.finish(duration_s), *virtual_addresses(index), start_unix_s)
        for index, (link, device) in enumerate(zip(links, devices, strict=True))
    ]


async def run_realtime(
    network: CallNetwork,
    parties: Sequence[Party],
    stage: Stage | None,
    on_fraction: OnFraction,
    when_ready: Callable[[], Awaitable[object]] | None = None,
) -> list[PartyLog]:
    """Each party has a call with a leg of ours. A pacer reads that leg, and sends on the other party's.

    `when_ready` is awaited when all is set up, just before the call's start is chosen.
    """
    duration_s = parties[0].setup.duration_s
    detours = network.detours(stage) if stage else []
    async with contextlib.AsyncExitStack() as stack:
        stages = [await stack.enter_async_context(open_stage(detour, duration_s)) for detour in detours]
        legs = []
        endpoints = []
        for party in parties:
            leg = stack.enter_context(MediaLeg.open(party.end.device.address, party.end.lab.file.rtp_port))
            endpoint = await stack.enter_async_context(party.end.device.connect(party.setup, leg.address))
            await leg.join(endpoint)
            legs.append(leg)
            endpoints.append(endpoint)
        first_peers = [leg.peers for leg in legs]
        can_change = any(endpoint.agreements for endpoint in endpoints)
        # In a thread, since coding the speech takes seconds, in which the devices must still be answered.
        makers = await asyncio.to_thread(network.node_makers, [each.terms for each in endpoints], can_change, detours)
        pacers = []
        for here, make_node in enumerate(makers):
            detour_fds = stages[here].socket_fds if stages else None
            pacing = legs[here].paced(make_node, duration_s, legs[-1 - here], detour_fds, network.on_entry)
            pacers.append(await stack.enter_async_context(pacing))
        if when_ready:
            await when_ready()

        ticks_before = processor_ticks()
        start_s = time.monotonic() + SETTLE_S
        start_unix_s = time.time() + SETTLE_S
        for opened in stages:
            opened.start(start_s)
        sending = [asyncio.ensure_future(pacer.run(start_s)) for pacer in pacers]
        recording = [asyncio.ensure_future(endpoint.record(start_s)) for endpoint in endpoints]
        cues = [asyncio.ensure_future(_on_cue(cue, start_s, parties[0], endpoints[0])) for cue in parties[0].setup.cues]
        follow = partial(_follow_agreements, network, endpoints, pacers, legs, start_s)
        following = [asyncio.ensure_future(follow(party)) for party in range(len(parties))]
        await _until_done([*sending, *recording, *cues], following, start_s, duration_s, on_fraction)
        steal = steal_percent(ticks_before)

        logs, exits = zip(*(task.result() for task in sending), strict=True)
        party_logs = []
        for index, link in enumerate(network.link_logs(logs, exits)):
            leg, endpoint, output = legs[index], endpoints[index], recording[index].result()
            if endpoint.examine:
                output = await endpoint.examine(output, link, partial(_send, leg.rtp, leg.peers[0]))
            # A device that only ever sends lacks nothing in a call that has nothing for it to play.
            only_sends = endpoint.terms and not endpoint.terms.may_send and not network.has_downlink
            party_logs.append(
                PartyLog(
                    link,
                    output,
                    leg.address,
                    *first_peers[index],
                    start_unix_s,
                    steal,
                    start_s,
                    endpoint.log,
                    our_rtcp_address=leg.rtcp.getsockname()[:2],
                    moves=leg.moves,
                    held_s=0.0 if only_sends else leg.held_s(start_s, start_s + duration_s),
                    remarks=leg.tell_refusals(pacers[index].refusals, link),
                )
            )
    return party_logs


def _send(udp: socket.socket, address: Address, data: bytes) -> None:
    udp.sendto(data, address)


async def _until_done(
    tasks: Sequence[asyncio.Future[Any]],
    background: Sequence[asyncio.Future[Any]],
    start_s: float,
    duration_s: float,
    on_fraction: OnFraction,
) -> None:
    """Waits for the `tasks`, and then cancels the `background`. If any of them fails, all the others are cancelled."""
    every = [*tasks, *background]
    try:
        while not all(task.done() for task in tasks):
            await asyncio.wait(tasks, timeout=0.25, return_when=asyncio.FIRST_EXCEPTION)
            for task in every:
                if task.done():
                    task.result()
            on_fraction(min((time.monotonic() - start_s) / duration_s, 1))
    finally:
        for task in every:
            task.cancel()
        await asyncio.gather(*every, return_exceptions=True)


async def _on_cue(cue: Cue, start_s: float, party: Party, endpoint: Endpoint) -> None:
    """Waits for the cue's moment, and then carries out its action, or else signals its change of codec.

    An action that comes with a codec makes the change itself. After SRVCC the phone has left LTE, and has no SIP.
    """
    await asyncio.sleep(start_s + cue.time_s - time.monotonic())
    lab = party.end.lab
    if cue.action in lab.file.actions:
        endpoint.log.note(action_step(str(cue.action), "began"))
        await lab.act(str(cue.action), {"codec": cue.codec or party.setup.codec.spec, **cue.values})
        endpoint.log.note(action_step(str(cue.action), "ended"))
        return
    for part in stretches(party.setup.codec, party.setup.changes)[1:]:
        if endpoint.change_codec and cue.codec and part.first_frame == round(cue.time_s / FRAME_S):
            await endpoint.change_codec(part.modes)
            endpoint.log.note(CODEC_CHANGED)


async def _follow_agreements(
    network: CallNetwork,
    endpoints: Sequence[Endpoint],
    pacers: Sequence[Pacer[LinkLog]],
    legs: Sequence[MediaLeg],
    start_s: float,
    party: int,
) -> None:
    """Tells the pacers of each offer and answer that one party completes during the call."""
    while agreements := endpoints[party].agreements:
        agreement = await agreements.get()
        pieces = network.recoded(agreement.terms, time.monotonic() - start_s)
        if supply := await asyncio.to_thread(next, pieces, None):
            pacers[0].order(legs[0].order(supply, legs[-1]))
        legs[party].follow(agreement)
        for here, change in enumerate(network.follow(party, agreement.terms)):
            pacers[here].order(legs[here].order(change, legs[-1 - here]))
        while agreements.empty() and (supply := await asyncio.to_thread(next, pieces, None)):
            pacers[0].order(legs[0].order(supply, legs[-1]))


def processor_ticks() -> list[int]:
    """The counters of Linux's /proc/stat, from user time to steal time. Empty on other systems."""
    try:
        return [int(field) for field in Path("/proc/stat").read_text().split(maxsplit=9)[1:9]]
    except (OSError, ValueError):
        return []


def steal_percent(ticks_before: list[int]) -> float | None:
    """The share of processor time since `ticks_before` that the hypervisor gave to others."""
    spent = [after - before for before, after in zip(ticks_before, processor_ticks(), strict=False)]
    return 100 * spent[-1] / sum(spent) if sum(spent) else None
