"""Runs one call between the link and a device, in virtual or in real time."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ..netem.link import Link, LinkLog
from ..netem.pacer import Address, Node
from .devices.base import CallSetup, Device, DeviceOutput
from .pacing import LOOPBACK, loopback_socket, paced
from .stages import Detour, after_detour, open_detour

OnProgress = Callable[[float], None]

_VIRTUAL_ADDRESSES = (LOOPBACK, 40000), (LOOPBACK, 40002), (LOOPBACK, 40002)
_SETTLE_S = 0.1


@dataclass(frozen=True)
class Outcome:
    log: LinkLog
    output: DeviceOutput
    our_address: Address
    rtp_address: Address
    rtcp_address: Address | None
    start_unix_s: float
    steal_percent: float | None = None


async def run_virtual(link: Link, device: Node[DeviceOutput], duration_s: float, on_progress: OnProgress) -> Outcome:
    """Jumps from deadline to deadline. Datagrams cross in no time."""
    start_unix_s, now_s, pause_s = time.time(), 0.0, 0.0
    while True:
        link_s, device_s = link.next_deadline_s(), device.next_deadline_s()
        now_s = max(now_s, min(link_s, device_s))
        if now_s >= duration_s:
            return Outcome(link.finish(duration_s), device.finish(duration_s), *_VIRTUAL_ADDRESSES, start_unix_s)
        sender, receiver = (link, device) if link_s <= device_s else (device, link)
        for data in sender.pop_due(now_s):
            receiver.receive(data, now_s)
        sender.sent(now_s)
        if now_s >= pause_s:
            pause_s += 10
            on_progress(now_s / duration_s)
            await asyncio.sleep(0)


async def run_realtime(
    make_link: Callable[[], Link], device: Device, setup: CallSetup, detour: Detour | None, on_progress: OnProgress
) -> Outcome:
    """With a `detour`, the link should impair nothing itself."""
    async with contextlib.AsyncExitStack() as stack:
        udp = stack.enter_context(loopback_socket())
        stage = await stack.enter_async_context(open_detour(detour, setup.duration_s)) if detour else None
        endpoint = await stack.enter_async_context(device.connect(setup, udp.getsockname()))
        peers = endpoint.rtp_address, endpoint.rtcp_address
        pacer = await stack.enter_async_context(
            paced(make_link, udp, *peers, setup.duration_s, stage.socket_fds if stage else None)
        )
        ticks_before = processor_ticks()
        start_s, start_unix_s = time.monotonic() + _SETTLE_S, time.time() + _SETTLE_S
        if stage:
            stage.start(start_s)
        pacing, recording = asyncio.ensure_future(pacer.run(start_s)), asyncio.ensure_future(endpoint.record(start_s))
        try:
            while not (pacing.done() and recording.done()):
                done, _ = await asyncio.wait([pacing, recording], timeout=0.25, return_when=asyncio.FIRST_EXCEPTION)
                for task in done:
                    task.result()
                on_progress(min((time.monotonic() - start_s) / setup.duration_s, 1))
        finally:
            pacing.cancel()
            recording.cancel()
            await asyncio.gather(pacing, recording, return_exceptions=True)
        log = after_detour(*pacing.result(), detour) if detour else pacing.result()[0]
        return Outcome(log, recording.result(), udp.getsockname(), *peers, start_unix_s, steal_percent(ticks_before))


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
