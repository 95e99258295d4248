"""An `exec:` device with no clock of its own: it writes each L16 packet's audio some seconds after it arrives."""

import array
import os
import select
import socket
import sys
import time
from collections import deque

udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
udp.bind(("127.0.0.1", int(sys.argv[1])))
os.write(1, bytes(320))
held = deque()
while True:
    if held and held[0][0] <= time.monotonic():
        os.write(1, held.popleft()[1])
    elif select.select([udp], [], [], max(held[0][0] - time.monotonic(), 0) if held else None)[0]:
        samples = array.array("h", udp.recv(4096)[12:])
        samples.byteswap()
        held.append((time.monotonic() + float(sys.argv[2]), samples.tobytes()))
