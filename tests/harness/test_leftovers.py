"""What a run starts is gone after it, even after `kill -9`, and listens on loopback only."""

import asyncio
import os
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import rig
from children import has_ended
from command_line import refusal
from traffic import VOIPBENCH

from voipbench.harness.lab.loopback_only import loopback_child
from voipbench.harness.lab.processes import child

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")

SHORT = ("--sentences", "2", "--calls", "1", "--profile", "reference", "--tolerance-ms", "1000")
# A child, a grandchild, and a daemon that has left its parent and its session.
BROOD = """#!/bin/sh
sleep 600 & child=$!
grandchild=$(sleep 600 >/dev/null & echo $!)
daemon=$(setsid sleep 600 >/dev/null & echo $!)
echo $$ $child $grandchild $daemon > {folder}/writing && mv {folder}/writing {folder}/pids
{then}
"""


def write_brood(name="brood", then="wait"):
    Path(name).write_text(BROOD.format(folder=shlex.quote(os.getcwd()), then=then))
    Path(name).chmod(0o755)


def until(condition):
    for _ in range(1200):
        if found := condition():
            return found
        time.sleep(0.05)
    pytest.fail("It did not happen within a minute.")


@pytest.fixture
def temporary(tmp_path_factory):
    """Its path is short, since sockets are made below it."""
    return tmp_path_factory.mktemp("t")


def killed_once(is_under_way, temporary, *arguments):
    environment = os.environ | {"TMPDIR": str(temporary), "VOIPBENCH_EVS": os.getcwd()}
    with subprocess.Popen([*VOIPBENCH, "run", *SHORT, *arguments], env=environment, start_new_session=True) as process:
        try:
            return until(is_under_way)
        finally:
            os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize(
    "arguments",
    [
        ("--device", "exec:./brood"),
        rig.long(("--scorer", "command:./brood {reference} {degraded}")),
        rig.long(("--bench", "bench.toml")),
        rig.long(("--device", "python:buffer.py:Buffer")),
        rig.long(("--codec", "evs")),
    ],
    ids=["exec", "scorer", "action", "python", "evs"],
)
def test_nothing_outlasts_kill_9(arguments, temporary):
    for name in ("brood", "EVS_cod", "EVS_dec"):
        write_brood(name)
    Path("bench.toml").write_text('[actions]\nbefore-call = { command = "./brood" }')
    Path("buffer.py").write_text("import os\nos.system('./brood')")
    killed_once(Path("pids").exists, temporary, *arguments)
    assert all(map(has_ended, Path("pids").read_text().split()))
    until(lambda: not list(temporary.iterdir()))


@pytest.mark.long
@pytest.mark.parametrize("device", ["baresip", "chromium"])
def test_a_softphone_leaves_no_folder_after_kill_9(device, temporary):
    rig.program(device)

    def programs():
        lines = subprocess.run(["ps", "-eww", "-o", "pid=,args="], capture_output=True, text=True).stdout.splitlines()
        ours = [line for line in lines if str(temporary) in line]
        is_running = any("baresip -4" in line or "--type=renderer" in line for line in ours)
        return [line.split()[0] for line in ours] if is_running else None

    assert all(map(has_ended, killed_once(programs, temporary, "--device", device)))
    until(lambda: not list(temporary.glob("voipbench-*")))


@pytest.mark.long
def test_a_devices_daemon_ends_with_its_call():
    write_brood(then="exec cat /dev/zero")
    assert "faster than it can play" in refusal("run", "--device", "exec:./brood", *SHORT)
    assert all(map(has_ended, Path("pids").read_text().split()))


async def test_a_program_that_asks_for_every_interface_gets_loopback():
    script = "import socket; udp = socket.socket(type=socket.SOCK_DGRAM); udp.bind(('', 0)); print(*udp.getsockname())"
    async with loopback_child([sys.executable, "-c", script], os.environ) as program:
        assert (await program.stdout.readline()).startswith(b"127.0.0.1 ")


@pytest.mark.long
@pytest.mark.parametrize(("device", "name"), [("baresip",) * 2, ("chromium",) * 2, ("gstreamer", "gst-launch")])
def test_a_device_listens_on_loopback_only(device, name):
    rig.root()
    rig.program("gst-launch-1.0" if device == "gstreamer" else device)
    run = shlex.join([*VOIPBENCH, "run", "--device", device, "--codec", "pcmu", *SHORT])
    script = f"""
        ip link set lo up; ip link add v0 type veth peer name v1; ip address add 192.0.2.1/24 dev v0
        ip link set v0 up; ip link set v1 up
        {run} >&2 &
        while kill -0 $! 2>/dev/null; do ss -Htulnp; sleep 0.3; done
    """
    lines = subprocess.run(["unshare", "--net", "bash", "-ec", script], capture_output=True, text=True).stdout
    assert name in lines
    assert {line.split()[4].rpartition(":")[0] for line in lines.splitlines()} <= {"127.0.0.1", "[::1]"}


async def test_a_program_can_be_run_and_ended_from_another_thread():
    async def echo():
        async with child(["cat"], ends_daemons=True) as program:
            program.stdin.write(b"hello\n")
            assert await program.stdout.readline() == b"hello\n"
        return program.process.returncode

    assert await asyncio.to_thread(asyncio.run, echo()) == -signal.SIGTERM
