"""Sends a fixed RTP stream and notes what arrives, with the kernel's time stamps. It shares no code with voipbench."""

import contextlib
import ctypes
import json
import math
import select
import socket
import struct
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

VOIPBENCH = [sys.executable, "-P", "-m", "voipbench.harness"]
SO_TIMESTAMPNS = 35


def udp_socket(host="127.0.0.1", port=0, namespace=None):
    def make():
        if namespace:
            with open(f"/run/netns/{namespace}") as file:
                assert ctypes.CDLL(None).setns(file.fileno(), 0) == 0
        made = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
        made.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        made.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        made.bind((host, port))
        return made

    with ThreadPoolExecutor(1) as thread:  # a namespace is entered by one thread alone
        return thread.submit(make).result()


def packet(frame, number, ticks=160, kind=0, ssrc=1):
    """Its sequence number wraps at the 6th packet, and its timestamp at the 20th frame."""
    return struct.pack("!BBHIII", 0x80, kind, (number - 6) % 2**16, (frame - 20) * ticks % 2**32, ssrc, frame) + bytes(
        100
    )


def exchange(sender, address, receiver, frames, interval_s=0.02, linger_s=0.3, expected=0, timing=None, **stream):
    """Sends one packet for each of `frames`. Gives (frame, delay in ms, source) for each arrival.

    It waits up to 10 s for the `expected` number, and then `linger_s` for any more. It tells `timing` if it was late.
    """
    sent_s, arrivals, errors_s, start_s = {}, [], [], time.monotonic()

    def listen(until_s, most=math.inf):
        while len(arrivals) < most and select.select([receiver], [], [], max(until_s - time.monotonic(), 0))[0]:
            data, stamps, _, source = receiver.recvmsg(2048, 64)
            seconds, nanoseconds = struct.unpack("ll", stamps[0][2])
            frame = int.from_bytes(data[12:16])
            if frame in frames:  # and not one of an earlier exchange, which a busy host has held up
                arrivals.append((frame, 1000 * (seconds + nanoseconds / 1e9 - sent_s[frame]), source))

    for number, frame in enumerate(frames):
        listen(start_s + frame * interval_s)
        data = packet(frame, number, **stream)
        sent_s[frame] = time.time()
        sender.sendto(data, address)
        errors_s.append(time.monotonic() - start_s - frame * interval_s)
    if timing and sum(error_s > 0.002 for error_s in errors_s) > len(errors_s) / 10:
        timing.late("over a tenth of the packets left 2 ms late")
    listen(time.monotonic() + 10, expected)
    listen(time.monotonic() + linger_s)
    return arrivals


@contextlib.contextmanager
def running(*arguments, namespace=None):
    """A voipbench service that has said that it is ready. `stop` ends it with a signal, and gives its JSON."""
    argv = [*(["ip", "netns", "exec", namespace] if namespace else []), *VOIPBENCH, *map(str, arguments), "--json"]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:

        def stop(number):
            process.send_signal(number)
            output, errors = process.communicate(timeout=60)
            assert process.returncode in (0, -9), errors
            return json.loads(output or "null")

        try:
            while (line := process.stderr.readline()) and not line.startswith(("Relaying", "Impairing", "At ")):
                assert line.startswith(("Warning", "Kernel netem")), line + process.stderr.read()
            assert line
            process.stop, process.first_line = stop, line
            yield process
        finally:
            process.kill()
