"""Writes the capture of a call with an LTE handover in it: `python examples/handover_call.py call.pcap`."""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from voipbench.harness import run
from voipbench.profiles import Profile

if len(sys.argv) != 2:
    sys.exit(__doc__)

# 40 s of mild jitter. In the fifth sentence the cell changes, and 400 ms of packets are held and then come together.
delays_ms = np.random.default_rng(0).uniform(25, 35, 2000)
delays_ms[845:865] = 25 + np.arange(400, 0, -20)

with tempfile.TemporaryDirectory() as folder:
    outcome = run(profile=Profile("handover", delays_ms), codec="pcmu", sentences=10, calls=1, out=Path(folder, "run"))
    (call,) = outcome.calls(condition="handover")
    shutil.copyfile(call.pcap, sys.argv[1])
