"""Measures when the pacer's packets reach a receiver, beside a plain asyncio sender's. Target: p99 under 0.25 ms."""

import asyncio
import os
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from voipbench.harness.call.drivers import processor_ticks, steal_percent
from voipbench.harness.call.ends import DeviceEnd, Party
from voipbench.harness.call.reference_client import ReferenceClient
from voipbench.harness.devices.base import CallSetup
from voipbench.harness.devices.sim import Sim, SimParameters
from voipbench.harness.lab.audio.port import AudioJob
from voipbench.harness.lab.pacing import paced, udp_socket
from voipbench.rtp import get_codec
from voipbench.scenarios.bench import Call, Point

PACKETS, ROUNDS, SO_TIMESTAMPNS = 500, 3, 35


async def by_the_pacer(udp: socket.socket, address: tuple[str, int]) -> float:
    call = Call("timing", 0.02 * PACKETS)
    setup = CallSetup(get_codec("pcmu"), "", AudioJob(call.duration_s, 8000, None, 8000))
    near = Party(DeviceEnd(Sim(SimParameters()), setup.codec), setup)
    (link,) = (
        ReferenceClient().join(near, call, {Point.NETWORK_IN: np.zeros(160 * PACKETS)}).node_makers([None], False, ())
    )
    async with paced(link, udp, address, None, call.duration_s) as pacer:
        await pacer.run(start_s := time.monotonic() + 0.2)
    return start_s


async def by_asyncio(udp: socket.socket, address: tuple[str, int]) -> float:
    start_s = time.monotonic() + 0.2
    for index in range(PACKETS):
        await asyncio.sleep(start_s + 0.02 * index - time.monotonic())
        udp.sendto(bytes(172), address)
    return start_s


def errors_ms(send) -> np.ndarray:
    """By the kernel's time stamps."""
    with udp_socket() as udp, udp_socket() as receiver:
        receiver.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        receiver.settimeout(5)
        with ThreadPoolExecutor(1) as pool:
            stamps = pool.submit(lambda: [receiver.recvmsg(256, 64)[1][0][2] for _ in range(PACKETS)])
            start_s = asyncio.run(send(udp, receiver.getsockname())) + time.time() - time.monotonic()
    arrivals_s = np.array([struct.unpack("ll", stamp) for stamp in stamps.result()]) @ [1, 1e-9]
    return 1000 * np.abs(arrivals_s - start_s - 0.02 * np.arange(PACKETS))


if __name__ == "__main__":
    for _ in range(ROUNDS):
        for send in (by_the_pacer, by_asyncio):
            ticks = processor_ticks()
            median_ms, p99_ms = np.percentile(errors_ms(send), [50, 99])
            print(f"{send.__name__:13} p50 {median_ms:.3f} ms, p99 {p99_ms:.3f} ms; steal {steal_percent(ticks):.1f} %")
