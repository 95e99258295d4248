"""An `exec:` device that shares no code with voipbench: L16 at 16 kHz through a fixed buffer, on the wall clock.

It plays the first packet `--depth-ms` after it arrives.
"""

import argparse
import os
import select
import socket
import struct
import sys
import time
from pathlib import Path

RATE, BLOCK = 16000, 160

parser = argparse.ArgumentParser()
parser.add_argument("port", type=int)
parser.add_argument("--depth-ms", type=float, default=80)
parser.add_argument("--slow-ppm", type=float, default=0)
parser.add_argument("--starts", type=Path, help="a file to which each start adds its process id")
parser.add_argument("--die-in-call", type=int)
arguments = parser.parse_args()

call = 0
if arguments.starts:
    with arguments.starts.open("a") as file:
        print(os.getpid(), file=file)
    call = len(arguments.starts.read_text().split())

udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
udp.bind(("127.0.0.1", arguments.port))
sample_s = (1 + arguments.slow_ppm * 1e-6) / RATE
tape = bytearray(2 * RATE * 400)
start_s, position, first, least_s = time.monotonic(), 0, None, None
while True:
    wait_s = start_s + position * sample_s - time.monotonic()
    if wait_s <= 0:
        os.write(1, tape[2 * position : 2 * (position + BLOCK)])
        position += BLOCK
        if call == arguments.die_in_call and position > RATE:
            sys.exit("out of cheese")
    elif select.select([udp], [], [], wait_s)[0]:
        data, now_s = udp.recv(4096), time.monotonic() - start_s
        (timestamp,) = struct.unpack_from("!I", data, 4)
        first = timestamp if first is None else first
        ticks = (timestamp - first) % 2**32
        # The fastest of the first packets sets the clock, so that one late wake-up of this test host does not.
        if ticks < 20 * 320:
            least_s = min(now_s - ticks / RATE, now_s if least_s is None else least_s)
        at = 2 * (ticks + round((least_s + arguments.depth_ms / 1000) / sample_s))
        samples = len(data[12:]) // 2
        tape[at : at + 2 * samples] = struct.pack(f"<{samples}h", *struct.unpack(f">{samples}h", data[12:]))
