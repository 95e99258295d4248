"""A buffer in Python cannot take the run down with it, and works as a part of the program that gives it."""

import contextlib
import json
import multiprocessing
import os
import signal
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import rig
import unruly_buffers
from command_line import refusal, voipbench
from faulty_buffers import Sound
from traffic import VOIPBENCH

from voipbench.harness import run
from voipbench.harness.errors import RigError
from voipbench.harness.execution.workers import Workers

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only on Linux is the class run in a fork")

NAMED = f"python:{unruly_buffers.__file__}:Unruly"
QUICK = {"codec": "pcmu", "sentences": 1, "calls": 1, "profile": "constant:loss_percent=5"}
FLAGS = [word for name, value in QUICK.items() for word in (f"--{name}", str(value))]
HANGS = ("spin", "sleep", "lock", "c-lock", "gil")
CAUSES = {
    "exit": "raised SystemExit(0)",
    "_exit": "ended its process in pull, with status 0",
    "c-exit": "ended its process in pull, with status 0",
    "interrupt": "raised KeyboardInterrupt()",
    "lines": r"raised BaseException('two\nlines')",
    "segfault": "crashed in pull: Segmentation fault",
    **dict.fromkeys(HANGS[:-1], f"hung in pull for 0.5 s, at {unruly_buffers.__file__}, line"),
    "gil": "hung in pull for 0.5 s, in C code",
    "no samples": "returned 0 samples",
    "endless samples": "returned 1000000000000 samples",
    "huge payload": "returned a payload of 10000000 bytes",
    "text": "must return a packet",
}
# The others would take the program that gave the class, or pass for its Ctrl-C.
CAUSES_IN_PLACE = {
    fault: CAUSES["exit" if fault == "_exit" else fault]
    for fault in CAUSES
    if fault not in ("c-exit", "segfault", "c-lock", "gil", "interrupt")
}


@pytest.fixture
def plant(monkeypatch):
    def plant(fault, place):
        monkeypatch.setenv("FAULT", fault)
        monkeypatch.setenv("FAULT_PLACE", place)
        if fault in HANGS:
            monkeypatch.setenv("VOIPBENCH_PYTHON_TIMEOUT_S", "0.5")

    return plant


def short_only(*faults, among=CAUSES):
    return [fault if fault in faults else rig.long(fault) for fault in among]


def conditions(folder):
    return [result["condition"] for result in json.loads(Path(folder, "result.json").read_text())["results"]]


@pytest.mark.parametrize("fault", short_only("exit", "gil"))
def test_a_fault_ends_the_command_with_one_line_and_keeps_the_finished_calls(fault, plant):
    plant(fault, "pull")
    assert CAUSES[fault] in refusal("run", "--device", NAMED, *FLAGS, "--jobs", 1, "--out", "out")
    assert conditions("out") == ["reference"]


@pytest.mark.parametrize("fault", short_only("_exit", "sleep", among=CAUSES_IN_PLACE))
def test_a_given_class_with_a_fault_stops_the_run_and_not_the_program(fault, plant):
    plant(fault, "pull")
    with pytest.raises(ValueError, match=r"^Unruly[^\n]*$") as stopped:
        run(device=unruly_buffers.Unruly, out="out", **QUICK)
    assert CAUSES_IN_PLACE[fault] in str(stopped.value)
    assert conditions("out") == ["reference"]


@pytest.mark.long
def test_a_loop_is_broken_outside_the_main_thread_too(plant):
    plant("spin", "pull")
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="hung in pull"):
        pool.submit(run, device=unruly_buffers.Unruly, **QUICK).result()


@pytest.mark.long
def test_a_named_class_has_its_own_process_outside_the_main_thread_too(plant):
    plant("segfault", "pull")
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match=CAUSES["segfault"]):
        pool.submit(run, device=NAMED, **QUICK).result()


@pytest.mark.long
def test_a_hang_is_reported_though_the_class_catches_everything(monkeypatch):
    monkeypatch.setenv("VOIPBENCH_PYTHON_TIMEOUT_S", "0.5")

    class Stubborn(Sound):
        def pull(self, now_s):
            for _ in range(2):
                with contextlib.suppress(BaseException):
                    time.sleep(3600)
            return super().pull(now_s)

    with pytest.raises(ValueError, match="hung in pull"):
        run(device=Stubborn, **QUICK)


@pytest.mark.long
def test_the_program_keeps_its_signals(monkeypatch):
    monkeypatch.setenv("VOIPBENCH_PYTHON_TIMEOUT_S", "0.5")
    numbers = [signal.SIGALRM, signal.SIGURG]
    heard = []

    class Signalling(Sound):
        def pull(self, now_s):
            for number in numbers:
                signal.raise_signal(number)
            time.sleep(3600)

    def hear(number, frame):
        heard.append(number)

    with contextlib.ExitStack() as stack:
        for number in numbers:
            stack.callback(signal.signal, number, signal.signal(number, hear))
        stack.callback(signal.setitimer, signal.ITIMER_REAL, *signal.setitimer(signal.ITIMER_REAL, 3600))
        with pytest.raises(ValueError, match="hung in pull"):
            run(device=Signalling, **QUICK)
        assert heard == numbers
        assert [signal.getsignal(number) for number in numbers] == [hear, hear]
        assert signal.getitimer(signal.ITIMER_REAL)[0] > 0


@pytest.mark.long
def test_the_command_outlives_a_crash_in_a_module_that_it_had_already_imported(plant, monkeypatch):
    plant("segfault", "pull")
    Path("sitecustomize.py").write_text("import unruly_buffers")
    monkeypatch.setenv("PYTHONPATH", f"{Path.cwd()}:{Path(unruly_buffers.__file__).parent}")
    assert CAUSES["segfault"] in refusal("run", "--device", "python:unruly_buffers:Unruly", *FLAGS, own_process=True)


@pytest.mark.parametrize("is_named", [False, rig.long(True)])
def test_a_shared_class_may_use_its_programs_database_connection(is_named, monkeypatch):
    class Recording(Sound):
        def push(self, packet, now_s):
            database.execute("INSERT INTO pushes VALUES (?)", (now_s,))
            super().push(packet, now_s)

    monkeypatch.setattr(unruly_buffers, "Recording", Recording, raising=False)
    device = "python:unruly_buffers:Recording" if is_named else Recording
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        database.execute("CREATE TABLE pushes (time_s)")
        result = run(device=device, **QUICK | {"profile": "reference"}).result("reference")
        assert len(database.execute("SELECT * FROM pushes").fetchall()) > result.values["packets_sent"]
    assert result.values["delay_ms"] == pytest.approx(120, abs=0.1)


@pytest.mark.parametrize("device", [rig.long(NAMED), rig.long(unruly_buffers.Unruly)], ids=["named", "given"])
@pytest.mark.parametrize("fault", ["exit", "_exit", "segfault", "spin", "gil"])
def test_a_fault_in_a_worker_is_the_devices_too(device, fault, plant):
    plant(fault, "pull")
    with pytest.raises(ValueError, match="Unruly") as stopped:
        run(device=device, seed=[1, 2], jobs=2, out="out", **QUICK)
    assert CAUSES[fault] in str(stopped.value)
    assert "reference" in conditions("out")


@pytest.mark.parametrize("place", ["import", "__init__", rig.long("push")])
@pytest.mark.parametrize("fault", ["_exit", rig.long("segfault"), rig.long("lock"), rig.long("gil")])
def test_the_line_says_where_the_fault_was(place, fault, plant):
    plant(fault, place)
    assert f" {place}" in refusal("run", "--device", NAMED, *FLAGS)


@pytest.mark.long
def test_the_fixture_fails_one_test_and_pytest_goes_on(pytester, plant, monkeypatch):
    plant("_exit", "pull")
    monkeypatch.setenv("PYTHONPATH", str(Path(unruly_buffers.__file__).parent))
    pytester.makepyfile(
        "from faulty_buffers import Sound\nfrom unruly_buffers import Unruly\n"
        f"def test_bad(voipbench): voipbench.run(device=Unruly, **{QUICK})\n"
        f"def test_good(voipbench): voipbench.run(device=Sound, **{QUICK})\n"
    )
    done = pytester.runpytest_subprocess()
    done.assert_outcomes(failed=1, passed=1)
    assert CAUSES_IN_PLACE["_exit"] in done.stdout.str()


@pytest.mark.parametrize("place", ["import", rig.long("pull")])
@pytest.mark.parametrize("jobs", [1, rig.long(2)])
def test_prints_go_to_standard_error(place, jobs, plant):
    plant("chatter", place)
    seeds = [word for seed in range(jobs) for word in ("--seed", seed)]
    done = voipbench("run", "--device", NAMED, *FLAGS, *seeds, "--jobs", jobs, "--json")
    assert json.loads(done.stdout)["results"]
    assert set(done.stderr.splitlines()) == {"from Python", "from C", "from the descriptor"}


def test_a_given_class_acts_on_its_program_once(capfd):
    built, pushed, shared = [], [], multiprocessing.Value("i", 0)

    class Counting(Sound):
        def __init__(self, codec):
            super().__init__(codec)
            built.append(self)
            unruly_buffers.chatter()

        def push(self, packet, now_s):
            super().push(packet, now_s)
            pushed.append(packet)
            shared.value += 1
            print("push", file=already_open, flush=True)
            if len(pushed) % 100 == 0:
                with Path("hundreds").open("a") as file:
                    print("hundred", file=file)

    with Path("pushes").open("w") as already_open:
        result = run(device=Counting, **QUICK | {"profile": "reference"}).result("reference")
    assert result.values["delay_ms"] == pytest.approx(120, abs=0.1)
    assert len(built) == 2 and len(pushed) > result.values["packets_sent"]
    assert shared.value == len(Path("pushes").read_text().split()) == len(pushed)
    assert len(Path("hundreds").read_text().split()) == len(pushed) // 100
    printed = capfd.readouterr()
    assert printed.out == ""
    assert sorted(printed.err.splitlines()) == sorted(["from Python", "from C", "from the descriptor"] * 2)


@pytest.mark.long
def test_a_given_class_may_use_its_programs_threads(monkeypatch):
    monkeypatch.setenv("VOIPBENCH_PYTHON_TIMEOUT_S", "2")

    class Threaded(Sound):
        def pull(self, now_s):
            return pool.submit(super().pull, now_s).result()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(print).result()
        assert run(device=Threaded, **QUICK).result("reference").values["delay_ms"] == pytest.approx(120, abs=0.1)


@pytest.mark.long
def test_a_named_class_keeps_its_state_between_calls_and_its_files_are_flushed():
    Path("logging_buffer.py").write_text(
        "import atexit\nfrom faulty_buffers import Sound\nlog = open('log', 'w')\n"
        "atexit.register(print, 'end', file=log)\n"
        "class Logging(Sound):\n    calls = 0\n    def __init__(self, codec):\n        super().__init__(codec)\n"
        "        Logging.calls += 1\n        print(Logging.calls, file=log)\n"
    )
    voipbench("run", "--device", "python:logging_buffer:Logging", *FLAGS)
    assert Path("log").read_text().split() == ["1", "2", "3", "end"]


@pytest.mark.long
def test_a_slow_buffer_is_not_hung(monkeypatch):
    monkeypatch.setenv("VOIPBENCH_PYTHON_TIMEOUT_S", "1")

    class Slow(Sound):
        def pull(self, now_s):
            time.sleep(0.01)  # a call takes twice the limit
            return super().pull(now_s)

    assert run(device=Slow, **QUICK).result("reference").values["delay_ms"] == pytest.approx(120, abs=0.1)


@pytest.mark.long
@pytest.mark.parametrize("is_given", [False, True])
def test_a_developer_in_the_debugger_is_not_hung(is_given, plant, monkeypatch):
    plant("debugger", "pull")
    monkeypatch.setenv("VOIPBENCH_PYTHON_TIMEOUT_S", "1")
    monkeypatch.setenv("PYTHONPATH", str(Path(unruly_buffers.__file__).parent))
    script = f"from unruly_buffers import Unruly; from voipbench.harness import run; run(device=Unruly, **{QUICK})"
    argv = [sys.executable, "-c", script] if is_given else [*VOIPBENCH, "run", "--device", NAMED, *FLAGS]
    with subprocess.Popen(argv, stdin=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert any("unruly_buffers.py" in line for line in process.stderr)
        time.sleep(3)
        _, errors = process.communicate("continue\n", timeout=60)
    assert process.returncode == 0, errors


def test_a_limit_that_is_no_time_is_bad_input(monkeypatch):
    monkeypatch.setenv("VOIPBENCH_PYTHON_TIMEOUT_S", "soon")
    assert "Give seconds" in refusal("run", "--device", NAMED)


@pytest.mark.parametrize("leave", [sys.exit, os._exit])
def test_a_worker_that_ends_early_is_the_rigs_fault(leave):
    with pytest.raises(RigError, match="worker process died"), Workers(2) as workers:
        workers.map(leave, [0, 0], 2, print)
