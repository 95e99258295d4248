"""Measures the timing error of the relay and the gateway at a receiver, beside the same path with no stage.

Targets: a median error under 0.3 ms, exactly the profile's losses, and 100 calls through the relay. The gateway
needs root, and runs between network namespaces that end with this program.
"""

import contextlib
import os
import select
import socket
import struct
import subprocess
import sys
import time

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np

from voipbench.harness.call.drivers import processor_ticks, steal_percent
from voipbench.harness.lab.pacing import free_rtp_port, udp_socket
from voipbench.netem.kernel.namespaces import sockets_around_a_router
from voipbench.profiles.annex_e import ANNEX_E_PROFILES

PROFILE, FRAMES, SO_TIMESTAMPNS = "dly_profile_40msDRX_22pct_BLER_e2e", 1000, 35


def measure(
    name: str, senders: list[socket.socket], address: object, receiver: socket.socket, is_impaired: bool
) -> None:
    planned_ms = ANNEX_E_PROFILES[PROFILE].profile().delays_ms[:FRAMES] * is_impaired
    receiver.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    receiver.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
    errors_ms, ticks, start_s = {}, processor_ticks(), time.monotonic()

    def listen(until_s: float) -> None:
        while select.select([receiver], [], [], max(until_s - time.monotonic(), 0))[0]:
            data, stamps, _, _ = receiver.recvmsg(256, 64)
            (frame, call, sent_s), (seconds, nanoseconds) = (
                struct.unpack_from("!2xH4xId", data),
                struct.unpack("ll", stamps[0][2]),
            )
            errors_ms[call, frame] = 1000 * (seconds + nanoseconds / 1e9 - sent_s) - planned_ms[frame]

    for frame in range(FRAMES):
        for call, sender in enumerate(senders):
            listen(start_s + 0.02 * (frame + call / len(senders)))
            sender.sendto(struct.pack("!BBHIId152x", 0x80, 0, frame, 160 * frame, call, time.time()), address)
    listen(time.monotonic() + 0.5)
    expected = {(call, frame) for call in range(len(senders)) for frame in np.flatnonzero(planned_ms >= 0)}
    median_ms, p99_ms = np.percentile(np.abs(list(errors_ms.values())), [50, 99])
    print(
        f"{name:24} error p50 {median_ms:.2f} ms, p99 {p99_ms:.2f} ms; "
        f"{len(expected ^ set(errors_ms))} of {len(expected)} packets wrong; steal {steal_percent(ticks):.1f} %"
    )


@contextlib.contextmanager
def stage(*arguments: object):
    argv = [sys.executable, "-m", "voipbench.harness", *map(str, arguments), "--profile", PROFILE, "--duration-s", "60"]
    with subprocess.Popen(argv, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        process.stderr.readline()
        try:
            yield
        finally:
            process.terminate()


def main() -> None:
    for calls in (1, 100):
        senders, receiver, port = [udp_socket() for _ in range(calls)], udp_socket(), free_rtp_port()
        measure(f"no stage, {calls} calls", senders, receiver.getsockname(), receiver, is_impaired=False)
        with stage("relay", "--listen", port, "--to", receiver.getsockname()[1]):
            measure(f"relay, {calls} calls", senders, ("127.0.0.1", port), receiver, is_impaired=True)
    if os.geteuid() == 0:
        sender, receiver = sockets_around_a_router()
        time.sleep(1)  # for the links to come up
        measure("router alone, 1 call", [sender], receiver.getsockname(), receiver, is_impaired=False)
        with stage("gateway"):
            measure("gateway, 1 call", [sender], receiver.getsockname(), receiver, is_impaired=True)


if __name__ == "__main__":
    main()
