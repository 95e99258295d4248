"""What the tests share: outside data, real programs, the command line, and calls with `sim`'s log in view."""

import asyncio
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from functools import cache, wraps
from pathlib import Path

import numpy as np
import pytest
from traffic import VOIPBENCH

from voipbench.analysis import quality_score
from voipbench.harness.bench import DeviceBench
from voipbench.harness.devices.sim import Sim, SimParameters
from voipbench.harness.drivers import processor_ticks, steal_percent
from voipbench.harness.speech.sentences import load_speech
from voipbench.rtp import CodecError, get_codec
from voipbench.scenarios.jitter import JITTER
from voipbench.scenarios.procedure import Context, Scorer, Setup

CODECS = ["pcmu", "pcma", "g722", "l16", "opus", "amr", "amr-wb"]


def test_data(relative):
    """Other people's recordings and vectors, which are not part of the project."""
    folder = os.environ.get("VOIPBENCH_TEST_DATA")
    if not folder or not Path(folder, relative).exists():
        pytest.skip(f"{relative} is not under VOIPBENCH_TEST_DATA")
    return Path(folder, relative)


test_data.__test__ = False


def missing(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def program(name):
    return shutil.which(name) or missing(name)


def root():
    if os.geteuid():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("this test needs root")


def codec(spec):
    found = get_codec(spec)
    try:
        found.encoder(dtx=False), found.decoder()
    except CodecError:
        missing(f"the library for {spec}")
    return found


def voipbench(*arguments, status=0, **options):
    done = subprocess.run([*VOIPBENCH, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)
    assert done.returncode in np.atleast_1d(status), done.stderr + done.stdout[-2000:]
    assert "Traceback" not in done.stderr
    return done


def voipbench_json(*arguments, **options):
    return json.loads(voipbench(*arguments, "--json", **options).stdout)


def refusal(*arguments, **options):
    """The one line with which a command turns bad input down."""
    done = voipbench(*arguments, status=2, **options)
    assert len(done.stderr.splitlines()) == 1, done.stderr
    return done.stderr


def again_if_starved(test):
    """Tells a late rig from a wrong result: a failure counts at once, unless the hypervisor held the host up."""

    @wraps(test)
    def attempts(*arguments, **fixtures):
        given = set(Path().iterdir())
        for retries in (3, 2, 1, 0):
            ticks = processor_ticks()
            try:
                return test(*arguments, **fixtures)
            except AssertionError:
                if not retries or (steal_percent(ticks) or 0) < 0.5:
                    raise
            for path in set(Path().iterdir()) - given:
                shutil.rmtree(path) if path.is_dir() else path.unlink()

    return attempts


def valid_run(*arguments):
    """The results of a real-time run. One that calls itself invalid, as on a starved host, is made again.

    The rig's own tolerance widens for the last tries. What the tests assert stays the same.
    """
    for tolerance_ms in (5, 5, 30, 30):
        document = voipbench_json("run", *arguments, "--tolerance-ms", tolerance_ms, status=(0, 1, 3))
        if document["verdict"] != "invalid":
            return document["results"]
    pytest.fail(f"The host is too busy for a real-time test: {[result['reason'] for result in document['results']]}")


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


def player(*arguments):
    script = Path(__file__).with_name("fixed_player.py")
    return "exec:" + shlex.join([sys.executable, str(script), "{port}", *map(str, arguments)])


def is_running(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout.strip()
    return bool(state) and not state.startswith("Z")


@cache
def windows(sample_rate, folder=None):
    return [sentence.window(sample_rate) for sentence in load_speech(folder).sentences]


def speech(sample_rate, count=8, folder=None):
    sentences = windows(sample_rate, folder)
    return np.concatenate([sentences[index % len(sentences)] for index in range(count)])


def delayed(signal, samples):
    """Delays by any fraction of a sample, by turning the spectrum's phase."""
    size = len(signal) + int(abs(samples)) + 1000
    spectrum = np.fft.rfft(signal, size)
    return np.fft.irfft(spectrum * np.exp(-2j * np.pi * np.arange(len(spectrum)) * samples / size), size)


class WatchedSim(Sim):
    def virtual_node(self, setup):
        self.terminals.append(super().virtual_node(setup))
        return self.terminals[-1]


def jitter_on_sim(profile, spec="pcmu", sentences=6, calls=1, folder=None, **parameters):
    """The result under `profile`, and the sim's own log of that call: frame of the speech -> (delay in ms, kind)."""
    chosen, device = codec(spec), WatchedSim(SimParameters(**parameters))
    device.terminals = []
    bench = DeviceBench(device, chosen, realtime=False, seed=0, keep=lambda made, _: made, on_progress=lambda *_: None)
    setup = Setup(windows(chosen.sample_rate, folder), sentences, calls, [profile], 0.0)
    recordings = asyncio.run(JITTER.measure(bench, setup))
    result = JITTER.evaluate(recordings, Context(chosen, device.points, Scorer("builtin", "1", quality_score), 1.0))[1]
    log = {
        entry.frame - 150: (1000 * entry.time_s - 20 * entry.frame - profile.compensation_ms, entry.kind)
        for entry in device.terminals[1].played()
    }
    return result, log
