"""Runs inside the virtual machine of `test_kernel_netem.py`, and prints what it measured as JSON."""

import contextlib
import io
import json
import signal
import socket
import subprocess
import time
from pathlib import Path

import numpy as np
from pyroute2 import IPRoute
from traffic import VOIPBENCH, exchange, running, udp_socket

from voipbench.harness import run
from voipbench.harness.cli.network import cleanup
from voipbench.netem.kernel.qdisc import open_netem
from voipbench.netem.kernel.settings import NetemSettings, fit_profile
from voipbench.profiles import Profile


def kinds():
    with IPRoute() as route:
        return [qdisc.get_attr("TCA_KIND") for qdisc in route.get_qdiscs(1)]


def cleaned():
    with contextlib.redirect_stdout(io.StringIO()) as output:
        cleanup(as_json=True)
    return json.loads(output.getvalue())["interfaces"]


def note_if_late():
    """netem lets packets go by the same timers that end a sleep."""
    times_s = [time.sleep(0.01) or time.monotonic() for _ in range(30)]
    if (late_ms := 1000 * np.median(np.diff(times_s)) - 10) > 2:
        found["late"].append(f"the guest woke {late_ms:.1f} ms late")


def measure(count, interval_s=0.001, linger_s=0.4):
    arrivals = exchange(near, far.getsockname(), far, range(count), interval_s, linger_s)
    note_if_late()
    return [arrival[:2] for arrival in arrivals]


found = {"before": kinds(), "late": []}
near, far = udp_socket(), udp_socket()
near.setsockopt(socket.SOL_SOCKET, 32, 1 << 24)  # SO_SNDBUFFORCE: held packets count against the sender
far.setsockopt(socket.SOL_SOCKET, 33, 1 << 24)
with open_netem("lo") as netem:
    for name, settings, arguments in [
        ("jitter", NetemSettings(delay_ms=100, jitter_ms=15), [1000]),
        ("table", fit_profile(Profile("p", [30, 30, 30, 130])), [1000]),
        ("random loss", NetemSettings(loss_percent=10), [3000, 0]),
        ("burst loss", NetemSettings(loss_percent=5, burst_frames=4), [20000, 0]),
        ("duplicates", NetemSettings(duplicate_percent=10), [1000]),
        ("reordering", NetemSettings(delay_ms=80, reorder_percent=25), [1000]),
        ("rate", NetemSettings(rate_kbps=63.2), [50, 0, 1.5]),
        ("deep queue", NetemSettings(delay_ms=1000), [3000, 1 / 1500, 1.5]),
    ]:
        found[name] = {"read back": netem.change(settings), "arrivals": measure(*arguments)}
found["after"] = kinds()

with running("netem", "lo", "--set", "delay_ms=20", "--set", "2:delay_ms=120") as process:
    found["steps"] = {"arrivals": measure(200, 0.02), "cleaned while running": cleaned()}
    found["steps"]["output"] = process.stop(signal.SIGTERM)
found["after SIGTERM"] = kinds()
with running("netem", "lo", "--set", "delay_ms=20") as process:
    process.stop(signal.SIGKILL)
found["after SIGKILL"] = [kinds(), cleaned(), kinds()]

with IPRoute() as route:
    route.tc("add", "netem", 1, 0x10000, delay=1000)
    refused = subprocess.run([*VOIPBENCH, "netem", "lo", "--set", "delay_ms=1"], capture_output=True, text=True)
    found["someone else's"] = [refused.returncode, refused.stderr, cleaned(), kinds()]
    route.tc("del", "netem", 1, 0x10000)

Path("/tmp/lossy.dat").write_text("30\n90\n" * 4 + "-1\n" * 2)
options = {"device": "sim:buffer=fixed,depth_ms=200", "codec": "pcmu", "sentences": 2, "calls": 1, "tolerance_ms": 100}
result = run(profile="/tmp/lossy.dat", stage="netem", out=f"/tmp/{time.time()}", **options).results[1]
found["run"] = {"values": dict(result.values), "notes": result.notes}
Path("/dev/ttyS1").write_text(json.dumps(found))
