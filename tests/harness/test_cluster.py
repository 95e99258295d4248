"""A real Dask scheduler with two worker processes, each in a folder of its own."""

import contextlib
import json
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import programs
import pytest
import rig
import soundfile
from command_line import refusal, voipbench_json
from faulty_buffers import Sound
from traffic import VOIPBENCH

from voipbench.harness import run

MATRIX = "--sentences", 2, "--calls", 1, "--profile", "net.dat", "--profile", "gaussian", "--sweep", "seed=1:10"


@pytest.fixture
def cluster():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    address, quiet = (
        f"tcp://127.0.0.1:{port}",
        ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    worker = ["worker", address, *quiet, "--no-nanny", "--nthreads", "1"]
    commands = {
        "scheduler": ["scheduler", "--port", str(port), *quiet],
        "a": worker,
        "b": [*worker, "--resources", "phone=1,far=1"],
    }
    with contextlib.ExitStack() as stack:
        processes = {}
        for name, words in commands.items():
            Path(name).mkdir()
            processes[name] = subprocess.Popen(
                [sys.executable, "-m", "dask", *words], cwd=name, stderr=subprocess.DEVNULL
            )
            stack.callback(processes[name].wait)
            stack.callback(processes[name].kill)
        from distributed import Client

        with Client(address, timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
        yield address, processes


def test_a_cluster_gives_the_values_of_this_machine(cluster):
    options = "--sentences", 2, "--calls", 1, "--codec", "pcmu", "--profile", "gaussian", "--sweep", "seed=1,2"
    spread = voipbench_json("run", *options, "--scheduler", cluster[0], "--out", "out")
    assert len(spread["results"]) == 4 and spread == voipbench_json("run", *options) == voipbench_json("report", "out")


@pytest.mark.long
def test_buffers_that_are_programs_or_libraries_give_the_same_values_on_a_cluster(cluster):
    devices = programs.neteq(), "speexdsp", programs.step(40), programs.offline("pcap", 40)
    options = ["--sentences", 2, "--calls", 1, "--codec", "pcmu", "--profile", "gaussian"]
    options += [word for device in devices for word in ("--device", device)]
    spread = voipbench_json("run", *options, "--scheduler", cluster[0], status=(0, 1))
    assert len(spread["results"]) == 8 and spread == voipbench_json("run", *options, status=(0, 1))


@pytest.mark.long
def test_one_job_two_jobs_and_a_cluster_that_loses_a_worker_give_the_same_values(cluster):
    address, processes = cluster
    Path("net.dat").write_text("20\n70\n-1\n" + "30\n" * 40)
    alone, shared = (voipbench_json("run", *MATRIX, "--jobs", jobs) for jobs in (1, 2))
    command = [*VOIPBENCH, "run", *map(str, MATRIX), "--scheduler", address, "--out", "out", "--json"]
    running = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    while len(finished := list(Path("out").glob("calls/[0-9]*/finished.json"))) < 2 and running.poll() is None:
        time.sleep(0.01)
    processes["a"].kill()
    output, errors = running.communicate(timeout=200)
    assert len(finished) < 8 and not errors
    assert json.loads(output) == alone == shared == voipbench_json("report", "out")


@pytest.mark.long
def test_pairs_video_and_the_users_noise_give_the_same_values_on_a_cluster(cluster):
    Path("noises").mkdir()
    soundfile.write("noises/Mensa.wav", np.random.default_rng(0).normal(0, 0.1, 48000), 16000)
    others = (
        "ts103189:QoS_Voice_ac_el_13",
        "ts103189:QoS_Video_func_01",
        "ts26132:8.4.1",
        "--noise",
        "noises",
        "--sentences",
        2,
    )
    assert voipbench_json("run", *others, "--scheduler", cluster[0]) == voipbench_json("run", *others)


# In these two, `timing` comes first, so that the cluster starts with its priority.
@pytest.mark.long
def test_a_real_device_runs_on_the_worker_that_has_its_bench(timing, cluster):
    """The bench file is in that worker's folder alone."""
    Path("b/phone.toml").write_text('[setup]\nroom = "lab 2"\n[actions.before-call]\ncommand = "touch called"')
    options = "--device", rig.player("--depth-ms", 80), "--codec", "l16", "--profile", "reference"
    options += "--sentences", 1, "--calls", 1, "--scheduler", cluster[0]
    assert '--resources "realtime=1"' in refusal("run", *options)
    (result,) = timing.run(*options, "--bench", "phone.toml")
    assert list(Path().rglob("called")) == [Path("b/called")]
    assert "lab 2" in next(Path("voipbench-runs").glob("*/report.html")).read_text()
    if timing.holds:
        assert result["values"]["delay_ms"] == pytest.approx(80, abs=3)


@pytest.mark.long
def test_two_real_terminals_run_on_the_worker_that_has_both_benches(timing, cluster):
    rig.program("baresip")
    for name in ("phone", "far"):
        Path(f"b/{name}.toml").write_text(f'[actions.before-call]\ncommand = "touch called-{name}"')
    options = "ts103189:QoS_Voice_el_04", "--device", "baresip", "--far-device", "baresip", "--bench", "phone.toml"
    options += "--profile", "reference", "--calls", 1, "--scheduler", cluster[0]
    assert '--resources "phone=1,other=1"' in refusal("run", *options, "--far-bench", "other.toml")
    found = timing.run(*options, "--far-bench", "far.toml")
    assert sorted(Path().rglob("called-*")) == [Path("b/called-far"), Path("b/called-phone")]
    assert [result["path"] for result in found] == ["A to B", "B to A"]
    # A host that holds baresip up makes its buffer grow, even while the rig keeps time.
    if (steal_percent := max(result["values"]["steal_percent"] or 0 for result in found)) > 5:
        timing.late(f"steal_percent was {steal_percent:.3g}")
    if timing.holds:
        assert all(120 < result["values"]["end_to_end_delay_ms"] < 180 for result in found)


@pytest.mark.long
def test_a_class_that_no_worker_could_import_is_sent_to_them(cluster):
    class InTheTest(Sound):
        def __init__(self, codec):
            super().__init__(codec, depth_ms=80)
            Path("built").touch()

    outcome = run(device=InTheTest, codec="pcmu", profile="reference", sentences=1, calls=1, scheduler=cluster[0])
    assert outcome.results[0].values["delay_ms"] == pytest.approx(80, abs=0.1)
    assert list(Path().glob("[ab]/built")) and not Path("built").exists()
