"""Workers are fresh processes: they need no fork, no guard in the script, and no module to import a class from."""

import importlib
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import faulty_buffers
import pytest
import rig
from faulty_buffers import Sound

from voipbench.harness import run
from voipbench.harness.execution.shipping import packed

QUICK = {"codec": "pcmu", "profile": "reference", "sentences": 1, "calls": 1, "seed": [1, 2]}
# As on macOS and Windows, and with the work at the top level.
SCRIPT = f"""
import json, multiprocessing, os
from faulty_buffers import Sound
from voipbench.harness import run

multiprocessing.set_start_method("spawn")
del os.fork, os.sched_getaffinity
print("started", file=open("starts", "a"))
DEPTH_MS = 80

class InTheScript(Sound):
    def __init__(self, codec):
        super().__init__(codec, DEPTH_MS)
        print(os.getpid(), file=open("pids", "a"))

outcome = run(device=["sim", InTheScript], jobs=2, **{QUICK})
print(json.dumps([os.getpid(), [result.values for result in outcome.results]]))
"""


def test_a_script_with_no_guard_and_a_class_of_its_own_runs_in_workers():
    Path("script.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(Path(faulty_buffers.__file__).parent)}
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, env=environment, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    pid, values = json.loads(done.stdout)
    assert Path("starts").read_text() == "started\n"
    assert str(pid) not in Path("pids").read_text().split()
    alone = run(device=["sim", f"python:{faulty_buffers.__file__}:Sound,depth_ms=80"], jobs=1, **QUICK)
    assert values == [result.values for result in alone.results]


def test_a_worker_gets_a_class_as_the_program_has_changed_it(monkeypatch):
    monkeypatch.setattr(Sound.__init__, "__defaults__", (60,))

    class InTheTest(Sound):
        def push(self, packet, now_s):
            Path(f"pid-{os.getpid()}").touch()
            super().push(packet, now_s)

    outcome = run(device=[InTheTest, "python:faulty_buffers:Sound"], jobs=2, **QUICK)
    assert [result.values["delay_ms"] for result in outcome.results] == pytest.approx([60] * 4, abs=0.1)
    assert list(Path().glob("pid-*")) and not Path(f"pid-{os.getpid()}").exists()


@pytest.mark.parametrize("options", [{"jobs": 2}, {"seed": range(5)}], ids=["cannot leave", "no jobs"])
def test_a_class_stays_in_the_program_if_it_cannot_leave_or_no_jobs_are_asked_for(options):
    built = []
    lock = threading.Lock() if "jobs" in options else None

    class Staying(Sound):
        def __init__(self, codec):
            super().__init__(codec)
            built.append(lock)

    outcome = run(device=Staying, **QUICK | options)
    assert len(built) == 2 * len(outcome.results)
    assert {round(result.values["delay_ms"]) for result in outcome.results} == {120}


SETTING = "import functools\nDEPTH_MS = 60\n@functools.cache\ndef depth_ms():\n    return DEPTH_MS\n"
BUFFER = """
from faulty_buffers import Sound
{top}
class Deep(Sound):
    def __init__(self, codec):
        {inside}
        super().__init__(codec, {depth})
"""


@pytest.mark.parametrize(
    ("folder", "is_file", "top", "inside", "depth"),
    [
        pytest.param("own", False, "", "import setting", "setting.DEPTH_MS", id="imported late"),
        rig.long("own", False, "", "", "__import__('setting').DEPTH_MS", id="imported by name"),
        rig.long("own", False, "from setting import depth_ms", "", "depth_ms()", id="copied by name"),
        pytest.param("site-packages", False, "import setting", "", "setting.DEPTH_MS", id="installed"),
        rig.long("own", False, "import sys", "", "int(sys.argv[-1])", id="an argument"),
        pytest.param("own", True, "import setting", "", "setting.DEPTH_MS", id="a file"),
    ],
)
def test_workers_never_lose_what_the_program_has_set_in_a_module(folder, is_file, top, inside, depth, monkeypatch):
    Path(folder).mkdir()
    Path(folder, "setting.py").write_text(SETTING)
    Path(folder, "deep.py").write_text(BUFFER.format(top=top, inside=inside, depth=depth))
    monkeypatch.syspath_prepend(Path(folder).resolve())
    monkeypatch.setattr(sys, "argv", ["program", "200"])
    try:
        importlib.import_module("setting").DEPTH_MS = 200
        device = f"python:{folder}/deep.py:Deep" if is_file else importlib.import_module("deep").Deep
        outcome = run(device=device, jobs=2, limit="delay_ms<=150", **QUICK)
    finally:
        for name in ("setting", "deep"):
            sys.modules.pop(name, None)
    assert [result.values["delay_ms"] for result in outcome.results] == pytest.approx([200, 200], abs=0.1)
    assert outcome.verdict == "fail"


def test_an_open_file_and_a_relative_import_are_not_packed():
    def relative():
        from .json import DEPTH_MS

        return DEPTH_MS

    with open(__file__) as file:
        assert packed({"a": lambda: file.fileno()}, may_import=True) is None
    assert packed({"a": relative}, may_import=False) is None and packed({"a": relative}, may_import=True)


def test_a_file_that_needs_no_module_of_the_programs_runs_in_workers():
    noting = "import os\nprint(os.getppid(), file=open('parents', 'a'))\n"
    Path("alone.py").write_text(noting + Path(faulty_buffers.__file__).read_text())
    assert run(device="python:alone.py:Sound", jobs=2, **QUICK).verdict == "pass"
    assert set(Path("parents").read_text().split()) - {str(os.getpid()), str(os.getppid())}
