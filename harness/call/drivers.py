"""Runs one call between the link and a device, in virtual or in real time."""

import asyncio
import contextlib
import math
import operator
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ...netem.link import Link, LinkLog
from ...netem.pacer import Address, Node, Order
from ...rtp.codecs import FRAME_S
from ...scenarios.bench import Cue
from ..devices.base import CallSetup, Device, Endpoint
from ..devices.codec_schedule import stretches
from ..lab.audio.port import DeviceOutput
from ..lab.call_log import CallLog
from ..lab.lab import Lab
from ..lab.pacing import LOOPBACK, Pacer, free_rtp_port, paced, udp_socket
from .detour import Detour, after_detour, open_detour
from .reference_client import ReferenceClient

OnProgress = Callable[[float], None]

VIRTUAL_ADDRESSES = (LOOPBACK, 40000), (LOOPBACK, 40002), (LOOPBACK, 40002)
SETTLE_S = 0.4  # a sound card needs its signal this much in advance


@dataclass(frozen=True)
class Outcome:
    log: LinkLog
    output: DeviceOutput
    our_address: Address
    rtp_address: Address
    rtcp_address: Address | None
    start_unix_s: float
    steal_percent: float | None = None
    start_s: float = 0.0
    """On the clock of `device_log`."""
    device_log: CallLog = field(default_factory=CallLog)
    far: "Outcome | None" = None
    """The other terminal's, in a call between two."""


async def step_nodes(routes: Sequence[tuple[Node[Any], Node[Any]]], duration_s: float, on_progress: OnProgress) -> None:
    """Jumps from deadline to deadline. A route is a sender and who gets its datagrams at once. Ties go in order."""
    now_s = pause_s = 0.0
    deadlines = [sender.next_deadline_s for sender, _ in routes]
    while True:
        deadlines_s = list(map(operator.call, deadlines))
        first_s = min(deadlines_s)
        if (now_s := max(now_s, first_s)) >= duration_s:
            return
        sender, receiver = routes[deadlines_s.index(first_s)]
        for data in sender.pop_due(now_s):
            receiver.receive(data, now_s)
        sender.sent(now_s)
        if now_s >= pause_s:
            pause_s += 10
            on_progress(now_s / duration_s)
            await asyncio.sleep(0)


async def run_virtual(link: Link, device: Node[DeviceOutput], duration_s: float, on_progress: OnProgress) -> Outcome:
    start_unix_s = time.time()
    await step_nodes([(link, device), (device, link)], duration_s, on_progress)
    return Outcome(link.finish(duration_s), device.finish(duration_s), *VIRTUAL_ADDRESSES, start_unix_s)


async def until_done(
    tasks: Sequence[asyncio.Future[Any]], start_s: float, duration_s: float, on_progress: OnProgress
) -> None:
    """If one of a call's tasks fails, the others are cancelled."""
    try:
        while not all(task.done() for task in tasks):
            done, _ = await asyncio.wait(tasks, timeout=0.25, return_when=asyncio.FIRST_EXCEPTION)
            for task in done:
                task.result()
            on_progress(min((time.monotonic() - start_s) / duration_s, 1))
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def run_realtime(
    client: ReferenceClient, device: Device, setup: CallSetup, detour: Detour | None, lab: Lab, on_progress: OnProgress
) -> Outcome:
    """With a `detour`, the link should impair nothing itself."""
    async with contextlib.AsyncExitStack() as stack:
        udp = stack.enter_context(udp_socket(device.address, lab.file.rtp_port or free_rtp_port(device.address)))
        stage = await stack.enter_async_context(open_detour(detour, setup.duration_s)) if detour else None
        endpoint = await stack.enter_async_context(device.connect(setup, ours := udp.getsockname()))
        peers = endpoint.rtp_address, endpoint.rtcp_address
        make_link = await asyncio.to_thread(client.link, endpoint.terms, endpoint.agreements is not None)
        pacer = await stack.enter_async_context(
            paced(make_link, udp, *peers, setup.duration_s, stage.socket_fds if stage else None)
        )
        ticks_before = processor_ticks()
        start_s, start_unix_s = time.monotonic() + SETTLE_S, time.time() + SETTLE_S
        if stage:
            stage.start(start_s)
        pacing, recording = asyncio.ensure_future(pacer.run(start_s)), asyncio.ensure_future(endpoint.record(start_s))
        cues = asyncio.gather(*(_on_cue(cue, start_s, setup, endpoint, lab) for cue in setup.cues))
        passing = asyncio.ensure_future(_pass_on_agreements(endpoint, client, pacer))
        try:
            await until_done([pacing, recording, cues], start_s, setup.duration_s, on_progress)
        finally:
            passing.cancel()
            await asyncio.gather(passing, return_exceptions=True)
        log = after_detour(*pacing.result(), detour) if detour else pacing.result()[0]
        steal = steal_percent(ticks_before)
        output = recording.result()
        if endpoint.examine:
            output = await endpoint.examine(output, log, lambda data: udp.sendto(data, endpoint.rtp_address))
    if endpoint.log.departures is not None:
        log = _as_departed(log, [(time_s - start_s, sequence) for time_s, sequence in endpoint.log.departures])
    return Outcome(log, output, ours, *peers, start_unix_s, steal, start_s, endpoint.log)


async def _on_cue(cue: Cue, start_s: float, setup: CallSetup, endpoint: Endpoint, lab: Lab) -> None:
    await asyncio.sleep(start_s + cue.time_s - time.monotonic())
    if cue.action in lab.file.actions:
        endpoint.log.note(f"action {cue.action} began")
        await lab.act(str(cue.action), {"codec": cue.codec or setup.codec.spec, **cue.values})
        endpoint.log.note(f"action {cue.action} ended")
    for part in stretches(setup.codec, setup.changes)[1:]:
        if endpoint.change_codec and cue.codec and part.first_frame == round(cue.time_s / FRAME_S):
            await endpoint.change_codec(part.modes)
            endpoint.log.note("the codec was changed")


async def _pass_on_agreements(endpoint: Endpoint, client: ReferenceClient, pacer: Pacer[LinkLog]) -> None:
    while endpoint.agreements:
        agreement = await endpoint.agreements.get()
        client.terms.append(agreement.terms)
        pacer.order(Order(partial(Link.agree, terms=agreement.terms), agreement.rtp_address, agreement.rtcp_address))


def _as_departed(log: LinkLog, departures: list[tuple[float, int]]) -> LinkLog:
    """The log with the times at which packets left what stands behind the pacer. One that never did has none."""
    times_s: dict[int, deque[float]] = defaultdict(deque)
    for time_s, sequence in departures:
        times_s[sequence].append(time_s)
    sent = [
        entry._replace(actual_s=queue.popleft() if (queue := times_s[entry.sequence]) else math.nan)
        if not math.isnan(entry.actual_s)
        else entry
        for entry in log.sent
    ]
    return LinkLog(sent, log.datagrams)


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
