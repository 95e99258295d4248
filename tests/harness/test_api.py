"""`run` and `run_async`: what they take, what they raise, and how they live beside an event loop."""

import asyncio
import contextlib
import errno
import functools
import itertools
import json
import os
import pickle
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
import time
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from command_line import refusal, voipbench_json
from faulty_buffers import Sound

from voipbench import harness
from voipbench.harness import InputError, RigError, RunOptions, RunStopped, VoipbenchError, open_run, run, run_async
from voipbench.harness.config.settings import Settings
from voipbench.profiles import Gaussian, Profile, ProfileError, read_profile
from voipbench.rtp import CodecError, get_codec

ROOT = Path(__file__).parents[2]
SHORT = {"sentences": 2, "calls": 1}
TINY = {"codec": "pcmu", "profile": "reference", "sentences": 1, "calls": 1}


def test_the_keywords_are_the_settings_and_each_is_described():
    assert RunOptions.__annotations__.keys() == Settings.model_fields.keys() - {"tests"} | {"resume", "overwrite"}
    assert [name for name in RunOptions.__annotations__ if f"\n        {name}: " not in RunOptions.__doc__] == []


def test_the_package_lists_its_names_and_has_the_projects_version():
    assert dir(harness) == sorted(harness.__all__) and all(hasattr(harness, name) for name in dir(harness))
    assert harness.__version__ == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]


def test_objects_give_what_their_text_gives():
    Path("net.dat").write_text("20\n70\n-1\n" + "30\n" * 40)
    as_text = run(codec="pcmu", profile=["net.dat", "gaussian:sigma_ms=12.5"], seed=3, **SHORT)
    profiles = [read_profile("net.dat"), Gaussian(sigma_ms=12.5)]
    os.remove("net.dat")
    as_objects = run(codec=get_codec("pcmu"), profile=profiles, seed=3, **SHORT)
    assert as_objects.to_json() == as_text.to_json() and len(as_text.results) == 3
    assert voipbench_json("report", as_objects.folder) == as_objects.to_json()


def test_a_profile_that_was_an_object_is_not_resumed_as_another():
    options = TINY | {"profile": Profile("gaussian", np.array([40.0])), "out": "out"}
    assert run(**options).result("gaussian").values["compensation_ms"] == 40
    assert "as an object" in refusal("run", "--resume", "--out", "out")
    with pytest.raises(InputError, match="differs in a profile"):
        run(**options | {"profile": Profile("gaussian", np.array([50.0]))}, resume=True)
    assert run(**options, resume=True).verdict == "pass"


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"sentence": 2}, InputError, 'Did you mean "sentences"'),
        ({"sentences": 0}, InputError, "sentences = 0"),
        ({"codec": 8}, InputError, "codec = 8: give text"),
        ({"device": Profile("a", np.ones(1))}, InputError, "device"),
        ({"out": 3}, InputError, "path of a folder"),
        ({"resume": True}, InputError, "--out"),
        ({"profile": [Profile("a", np.ones(1)), Profile("a", np.ones(2))]}, InputError, 'called "a"'),
        ({"profile": Profile("", np.ones(1))}, InputError, "needs a name"),
        ({"profile": Profile("a", np.ones(1)), "sweep": "profile.sigma_ms=1,2"}, InputError, "no parameters"),
        ({"tests": "jiter"}, InputError, 'Did you mean "jitter"'),
        ({"codec": replace(get_codec("amr"), request=4750)}, InputError, "is not what get_codec"),
        ({"codec": "g7222"}, CodecError, "not an available codec"),
        ({"profile": "bad.dat"}, ProfileError, "line 2"),
    ],
)
def test_bad_input_is_an_input_error_and_still_of_its_own_kind(options, kind, words):
    Path("bad.dat").write_text("20\n4o\n")
    with pytest.raises(kind, match=words) as raised:
        run(**options)
    for error in (raised.value, pickle.loads(pickle.dumps(raised.value))):
        assert all(isinstance(error, base) for base in (kind, InputError, ValueError, VoipbenchError))
        assert str(error) == str(raised.value)


def test_an_error_of_the_system_has_our_base_too(monkeypatch):
    def full(path, *_, **__):
        raise OSError(errno.ENOSPC, "No space left on device", str(path))

    monkeypatch.setattr("voipbench.harness.runs.folder.write_flac", full)
    with pytest.raises(VoipbenchError) as raised:
        run(**TINY)
    assert isinstance(raised.value, OSError) and raised.value.errno == errno.ENOSPC and ".flac" in raised.value.filename


class Particular(Exception):
    def __init__(self, code, *, words):
        super().__init__(code, words)


@pytest.mark.parametrize(("error", "kind"), [(KeyError("lost"), KeyError), (Particular(7, words="lost"), RigError)])
def test_an_error_that_nobody_expected_has_our_base_too(error, kind, monkeypatch):
    def broken(*_, **__):
        raise error

    monkeypatch.setattr("voipbench.harness.runs.folder.write_flac", broken)
    with pytest.raises(kind, match="lost") as raised:
        run(**TINY)
    assert isinstance(raised.value, VoipbenchError) and raised.value.__cause__ is error


def test_a_run_is_not_resumed_with_another_class_of_the_same_name():
    shallow, deep = (functools.partial(Sound, depth_ms=depth_ms) for depth_ms in (60, 200))
    assert run(device=shallow, out="out", **TINY).verdict == "pass"
    with pytest.raises(InputError, match="differs in --device"):
        run(device=deep, out="out", resume=True, **TINY)
    assert run(device=shallow, out="out", resume=True, **TINY).verdict == "pass"


def test_a_stopped_run_carries_its_result():
    class Fragile(Sound):
        def pull(self, now_s):
            packet = super().pull(now_s)
            assert packet or not 4 < now_s < 6
            return packet

    with pytest.raises(RunStopped, match="AssertionError") as stopped:
        run(device=Fragile, **TINY | {"profile": "constant:loss_percent=50"})
    result = pickle.loads(pickle.dumps(stopped.value)).result
    assert result.verdict == "invalid" and result.to_json() == open_run(result.folder).to_json()


def test_a_run_of_the_last_version_can_be_resumed():
    shutil.copytree(ROOT / "tests/fixtures/release-2", ".", dirs_exist_ok=True)
    before = json.loads(Path("run/result.json").read_text())
    shutil.rmtree(next(Path("run/calls").glob("02-*")))
    resumed = run("plan.toml", out="run", resume=True, label="first")
    assert [result.verdict for result in resumed.results] == [result["verdict"] for result in before["results"]]


@pytest.mark.parametrize("is_awaited", [False, True])
async def test_in_a_running_loop_a_given_class_still_runs_in_the_calling_thread(is_awaited):
    class Logging(Sound):
        def push(self, packet, now_s):
            database.execute("INSERT INTO pushes VALUES (?)", (now_s,))
            super().push(packet, now_s)

    threads = threading.active_count()
    with contextlib.closing(sqlite3.connect(":memory:")) as database:
        database.execute("CREATE TABLE pushes (time_s)")
        outcome = await run_async(device=Logging, **TINY) if is_awaited else run(device=Logging, **TINY)
        assert len(database.execute("SELECT * FROM pushes").fetchall()) > outcome.results[0].values["packets_sent"]
    assert outcome.results[0].values["delay_ms"] == pytest.approx(120, abs=0.1)
    await asyncio.sleep(0.05)
    assert threading.active_count() == threads


async def test_the_loop_gets_turns_while_a_class_plays_and_while_a_run_is_scored(monkeypatch):
    """Counted in turns, not timed. The scorer waits for a turn of the loop, which a blocked loop would never take."""
    turns, seen, turned = itertools.count(), set(), threading.Event()
    latest = [0]

    class Slow(Sound):
        def pull(self, now_s):
            time.sleep(0.001)
            seen.add(latest[0])
            return super().pull(now_s)

    evaluate = sys.modules["voipbench.scenarios.jitter.evaluate"]

    def hear_call(*arguments, hear=evaluate.hear_call, **options):
        turned.clear()
        assert turned.wait(30)
        return hear(*arguments, **options)

    monkeypatch.setattr(evaluate, "hear_call", hear_call)
    running = asyncio.ensure_future(run_async(device=Slow, **TINY))
    while not running.done():
        latest[0] = next(turns)
        turned.set()
        await asyncio.sleep(0.001)
    assert running.result().verdict == "pass"
    assert len(seen) > 20  # two calls, which would each see one turn if they were played in one piece


async def test_two_runs_at_once_give_what_each_gives_alone():
    options = [TINY | {"device": f"sim:buffer=fixed,depth_ms={depth_ms}"} for depth_ms in (40, 80)]
    together = await asyncio.gather(*(run_async(**each) for each in options))
    assert [each.results[0].values["delay_ms"] for each in together] == pytest.approx([40, 80], abs=0.1)
    assert together[0].folder != together[1].folder


async def test_a_cancelled_run_stops_keeps_its_calls_and_can_be_resumed():
    options = TINY | {"seed": range(1, 5), "out": "out"}
    running = asyncio.ensure_future(run_async(**options))
    while not list(Path("out/calls").glob("*/001-*")) and not running.done():
        await asyncio.sleep(0.002)
    running.cancel()
    with pytest.raises(asyncio.CancelledError):
        await running
    assert "voipbench" not in [thread.name for thread in threading.enumerate()]
    assert not Path("out/result.json").exists() and not list(Path("out").rglob(".*"))
    assert [result.verdict for result in run(**options, resume=True).results] == ["pass"] * 4


@pytest.mark.long
@pytest.mark.parametrize("start", ["asyncio.run(main())", "asyncio.new_event_loop().run_until_complete(main())"])
@pytest.mark.parametrize("call", ["run", "await run_async"])
def test_ctrl_c_stops_a_run_inside_a_loop(start, call):
    main = f"async def main(): {call}(seed=range(99), out='out')"
    script = f"import asyncio\nfrom voipbench.harness import run, run_async\n{main}\n{start}"
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE, text=True) as process:
        while not list(Path("out/calls").glob("*/001-*")) and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=60)[1]
    # Where Ctrl-C leaves a task pending, asyncio goes on to complain of that.
    is_left_pending = "await" in call and "run_until_complete" in start
    assert process.returncode == -signal.SIGINT and (is_left_pending or errors.endswith("KeyboardInterrupt\n"))
    assert not Path("out/result.json").exists() and not list(Path("out").rglob(".*"))
