"""`search`, and a buffer in Python as the device."""

import shlex
import sys
from pathlib import Path

import faulty_buffers
import numpy as np
import pytest
import rig
import soundfile
from command_line import refusal, voipbench_json
from pytest import approx

from voipbench.harness import run
from voipbench.profiles import read_profile


def buffer(name):
    return "--device", f"python:{faulty_buffers.__file__}:{name}", "--codec", "pcmu"


def replayed(found, **options):
    return voipbench_json(*shlex.split(found["replay"])[1:], **options)


def test_a_class_is_a_device_with_the_delay_that_it_is_given():
    found = run(device=faulty_buffers.Sound, profile="reference", sentences=2, calls=1).result("reference")
    swept = voipbench_json(
        "run", *buffer("Sound"), "--sweep", "device.depth_ms=40,80", "--profile", "reference", "--sentences", 2
    )
    assert [found.values["delay_ms"], *(each["values"]["delay_ms"] for each in swept["results"])] == approx(
        [120, 40, 80], abs=0.1
    )
    assert 'no class "Missing"' in refusal("run", *buffer("Missing"))


@pytest.mark.long
def test_the_search_beats_as_many_random_profiles_of_its_budget():
    device, draw = "sim:buffer=fixed,depth_ms=80", np.random.default_rng(0)
    found = voipbench_json("search", "--device", device, "--codec", "pcmu", "--jitter-ms", 90, "--trials", 48)
    whole = read_profile("worst-whole.dat").delays_ms
    assert np.sum(whole == -1) <= 8 and whole.max() <= 90
    for number in range(48):
        delays_ms = draw.integers(0, 91, 400)
        delays_ms[draw.choice(400, 8, replace=False)] = -1
        np.savetxt(f"random-{number}.dat", [*delays_ms, *[0] * 250], "%d")
    results = run(device=device, codec="pcmu", profile=list(Path().glob("random-*")), sentences=2, calls=1).results
    assert found["worst"]["harm"] > max(result.values["quality_loss"] for result in results) + 0.2


@pytest.mark.parametrize("seed", [0, rig.long(1)])
def test_a_planted_fault_is_found_shrunk_and_replayed(seed):
    found = voipbench_json(
        "search", *buffer("DeafAfterABurst"), "--limit", 1.2, "--trials", 64, "--seed", seed, status=1
    )
    frames = np.flatnonzero(read_profile("worst.dat").delays_ms)
    assert 5 <= len(frames) == found["shrunk"]["packets"] <= 10 and np.all(np.diff(frames[:5]) == 1)
    assert "speech is missing" in found["shrunk"]["reason"]
    assert replayed(found, status=1)["results"][1]["values"]["missing_speech_s"] > 0.5
    assert found["replay"] in Path("worst.dat").read_text() and "exists" in refusal("search")


def test_the_replay_gives_the_harm_that_was_found():
    found = voipbench_json("search", *buffer("Sound"), "--limit", 3, "--trials", 4, "--jobs", 1)
    assert found["verdict"] == "pass" and found["shrunk"]["harm"] > 0.1
    assert replayed(found)["results"][1]["values"]["quality_loss"] == approx(found["shrunk"]["harm"], abs=0.001)


@pytest.mark.long
def test_a_value_that_cannot_be_measured_is_neither_a_pass_nor_the_devices_fault():
    """This scorer knows only the first pair that it is given, which is the one with no impairment."""
    Path("scorer.py").write_text("open('scored', 'x')\nprint(4.0)\n")
    scorer = f"command:{shlex.quote(sys.executable)} scorer.py {{reference}} {{degraded}}"
    found = voipbench_json("search", "--codec", "pcmu", "--scorer", scorer, "--limit", 3, "--trials", 1, status=3)
    assert found["worst"]["harm"] is None and "no score" in found["worst"]["reason"]


@pytest.mark.long
def test_a_crash_is_the_worst_harm_whatever_the_number_of_jobs():
    one, two = (
        voipbench_json("search", *buffer("CrashesOnOvertaking"), "--jobs", jobs, "-o", f"{jobs}.dat") for jobs in (1, 2)
    )
    assert one["shrunk"]["packets"] == 1 and "faulty_buffers.py, line" in one["shrunk"]["reason"]
    assert (
        np.array_equal(read_profile("1.dat").delays_ms, read_profile("2.dat").delays_ms)
        and one["trials"] == two["trials"]
    )
    assert "AssertionError" in replayed(one, status=2)["error"]


def test_the_jitter_that_a_fixed_buffer_bears_is_its_depth():
    found = voipbench_json(
        "search", *buffer("Sound"), "--threshold", "jitter", "--jitter-ms", 400, "--limit", 0.02, "--sentences", 2
    )
    assert 118 <= found["threshold"] < found["missed_at"] <= 126
    assert replayed(found)["results"][1]["values"]["quality_loss"] > 0.02


def test_the_loss_that_meets_a_limit_is_more_with_concealment():
    options = "--codec", "pcmu", "--threshold", "loss", "--limit", 1, "--sentences", 4
    bare, concealed = (
        voipbench_json("search", "--device", f"sim:concealment={kind}", *options)["threshold"]
        for kind in ("none", "auto")
    )
    assert 0 < bare < concealed < 50


@pytest.mark.long
def test_the_search_runs_on_gstreamer(timing):
    rig.program("gst-launch-1.0")
    budget = "--loss-percent", 5, "--jitter-ms", 0, "--trials", 3, "--tolerance-ms", 30
    options = "--device", "gstreamer:latency=60", "--codec", "pcmu", *budget
    found = timing.command("search", *options, gives_up_with="calls in a row, the r")
    assert Path("worst.dat").exists() == timing.holds
    if timing.holds:
        assert 0 < found["shrunk"]["packets"] <= found["worst"]["lost"] <= 20 and found["worst"]["harm"] > 0.2


@pytest.mark.parametrize("fault", ["wiring=open", "receive_noise_db=-5"])
def test_a_device_that_is_dead_or_drowned_in_noise_meets_no_limit(fault):
    """Its score is so low that no network can take much from it."""
    options = "--codec", "pcmu", "--threshold", "loss", "--limit", 1, "--sentences", 2
    assert "no impairment" in refusal("search", "--device", f"sim:{fault}", *options).lower()


def test_missing_speech_breaks_a_limit_on_any_value():
    options = "--value", "max_delay_ms", "--limit", 500, "--threshold", "loss", "--sentences", 2
    assert voipbench_json("search", *buffer("MuteAfterALoss"), *options)["missed_at"] is not None
    assert voipbench_json("search", *buffer("Sound"), *options, "--loss-percent", 30)["missed_at"] is None


def test_the_profile_replaces_no_input():
    Path("speech").mkdir()
    soundfile.write("speech/one.wav", rig.speech(16000, 1), 16000)
    Path("bench.toml").write_text("[setup]\n")
    Path("link.dat").symlink_to("bench.toml")
    kept = {path: path.read_bytes() for path in (Path("speech/one.wav"), Path("bench.toml"))}
    for name in (*kept, "link.dat", "."):
        assert "Give -o another name" in refusal("search", "--speech", "speech", "--bench", "bench.toml", "-o", name)
    assert kept == {path: path.read_bytes() for path in kept}
