"""A `voipbench` process in the middle of a call, and its child processes."""

import json
import os
import signal
import subprocess
import time
from pathlib import Path

import pytest
from traffic import VOIPBENCH


def children(pid):
    # Without -ww, ps cuts each line to $COLUMNS, and a long path to Python hides which program a child is.
    command = ["ps", "-ww", "-o", "pid=,args=", "--ppid", str(pid)]
    lines = subprocess.run(command, capture_output=True, text=True).stdout
    return {int(line.split()[0]): line for line in lines.splitlines()}


def wakeups(pid):
    try:
        return int(Path(f"/proc/{pid}/status").read_text().split("\nvoluntary_ctxt_switches:")[1].split()[0])
    except OSError:
        return 0


def start(*arguments, child="pacer"):
    """A command that is a second or two into its first call, and its child processes."""
    process = subprocess.Popen(
        [*VOIPBENCH, *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )
    # The child is there a second or more before its call. Only in the call does it wake again and again.
    before, busy = {}, 0
    for _ in range(150):
        if process.poll() is not None:
            pytest.fail(f"The run ended before its first call: {process.communicate()[1]}")
        started = children(process.pid)
        now = {pid: wakeups(pid) for pid, line in started.items() if child in line}
        busy = busy + 1 if any(count - before.get(pid, count) >= 2 for pid, count in now.items()) else 0
        if busy == 4:
            return process, started
        before = now
        time.sleep(0.4)
    process.kill()
    pytest.fail(f"The run did not start a call. Its children: {list(started.values())}")


def run_with_a_stall(child, seconds, *arguments):
    """The result of a run, one of whose child processes is stopped for a while. It must call itself invalid."""
    return finish_with_a_stall(*start("run", *arguments, "--json", child=child), child, seconds)


def finish_with_a_stall(process, started, child, seconds):
    pids = [pid for pid, line in started.items() if child in line]
    assert pids
    for pid in pids:
        os.kill(pid, signal.SIGSTOP)
    time.sleep(seconds)
    for pid in pids:
        os.kill(pid, signal.SIGCONT)
    document = json.loads(process.communicate(timeout=120)[0])
    assert process.returncode == 3
    return document


def has_ended(pid):
    """A process that was killed may need a moment to go."""
    for _ in range(100):
        state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout.strip()
        if not state or state.startswith("Z"):
            return True
        time.sleep(0.1)
    return False
