"""What the benchmarks of whole commands share."""

import os
import subprocess
import sys
import time
from pathlib import Path

VOIPBENCH = [sys.executable, "-m", "voipbench.harness"]


def timed(argv: list[str | Path]) -> tuple[float, float, bytes]:
    """Seconds, the peak memory in MB of the largest process, and the output."""
    start_s = time.perf_counter()
    process = subprocess.Popen(argv, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    assert process.stdout
    output = process.stdout.read()
    _, status, usage = os.wait4(process.pid, 0)
    assert os.waitstatus_to_exitcode(status) in (0, 1), f"{argv} failed"
    return time.perf_counter() - start_s, usage.ru_maxrss / 1024, output
