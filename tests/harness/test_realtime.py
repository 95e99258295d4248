"""Real programs on the wall clock."""

import signal
import time
from pathlib import Path

import numpy as np
import pytest
import rig
from rig import player, refusal, start, valid_run, voipbench, voipbench_json

pytestmark = pytest.mark.realtime

SHORT = ("--sentences", 2, "--calls", 1)


@rig.again_if_starved
def test_a_program_with_a_fixed_buffer_reads_its_depth():
    Path("jitter.dat").write_text("30\n70\n50\n")
    results = valid_run("--device", player("--depth-ms", 120), "--codec", "l16", "--profile", "jitter.dat", *SHORT)
    for result in results:
        values = result["values"]
        assert np.array(values["sentence_delays_ms"]) - values["ccva_ms"] == pytest.approx([120] * 2, abs=1.5)
        assert (values["total_delay_ms"], result["reasons"]["total_delay_ms"]) == (None, "the device only receives")
    assert results[0]["verdict"] == "pass"
    assert results[1]["values"]["packets_reordered"] == 0
    (log_path,) = sorted(Path().glob("voipbench-runs/*/calls/*/*speech-jitter/packets.csv"))[-1:]
    log = np.genfromtxt(log_path, delimiter=",", names=True)
    assert 0 < np.nanmedian(log["actual_s"] - log["planned_s"]) < 0.001


@rig.again_if_starved
def test_a_programs_clock_is_measured_and_the_echo_method_is_skipped():
    # The standard's 40 sentences: a host's wake-up time can move by 0.15 ms, which is over 5 ppm of a short call.
    device = player("--slow-ppm", 45, "--depth-ms", 150)
    skew, echo = valid_run("skew", "round-trip", "--device", device, "--codec", "l16")
    assert skew["values"]["skew_ppm"] == pytest.approx(45, abs=5)
    assert (echo["verdict"], "no access point" in echo["reason"]) == ("skipped", True)


@rig.again_if_starved
def test_sim_reads_the_same_in_real_time():
    (result,) = valid_run(
        "round-trip",
        "--realtime",
        "--device",
        "sim:buffer=fixed,depth_ms=120",
        "--codec",
        "pcmu",
        "--sentences",
        1,
        "--calls",
        3,
    )
    assert np.median(result["values"]["round_trips_ms"]) == pytest.approx(160, abs=3)
    assert result["values"]["send_error_max_ms"] > 0


@rig.again_if_starved
def test_gstreamers_latency_shows_in_the_delay():
    rig.program("gst-launch-1.0"), rig.program("pulseaudio")
    devices = ("--device", "gstreamer:latency=100", "--device", "gstreamer:latency=160")
    low, high = (
        r["values"]
        for r in valid_run(*devices, "--codec", "pcmu", "--profile", "reference", "--sentences", 1, "--calls", 3)
    )
    assert np.median(high["call_delays_ms"]) - np.median(low["call_delays_ms"]) == pytest.approx(60, abs=2)
    assert 100 < low["delay_ms"] < 200


@pytest.mark.parametrize("spec", ["g722", "opus", "amr-wb"])
@rig.again_if_starved
def test_gstreamer_decodes_our_packets(spec):
    rig.program("gst-launch-1.0"), rig.program("pulseaudio"), rig.codec(spec)
    (result,) = valid_run(
        "--device", "gstreamer:latency=200", "--codec", spec, "--profile", "reference", "--sentences", 1, "--calls", 1
    )
    assert result["values"]["sentence_confidences"][0] > 0.5
    assert 200 < result["values"]["delay_ms"] < 300


def test_a_stalled_sender_blames_the_rig():
    arguments = "--device", player(), "--codec", "l16", "--profile", "reference", *SHORT
    (result,) = rig.run_with_a_stall("pacer", 4, *arguments)["results"]
    assert result["verdict"] == "invalid"
    assert result["reason"].startswith("the rig")
    assert result["values"]["send_error_max_ms"] > 3900
    assert "fail" not in [check["verdict"] for check in result["checks"]]


@rig.again_if_starved
def test_a_device_that_dies_keeps_the_finished_calls():
    device = player("--starts", Path("starts").resolve(), "--die-in-call", 2)
    done = voipbench(
        "run", "--device", device, "--codec", "l16", "--profile", "gaussian", *SHORT, "--out", "out", status=2
    )
    (line,) = done.stderr.splitlines()
    assert "The device died" in line
    assert "exited with status 1: out of cheese" in line
    document = voipbench_json("report", "out", status=3)
    assert (document["verdict"], document["error"]) == ("invalid", line)
    assert [result["condition"] for result in document["results"]] == ["reference"]
    assert document["results"][0]["values"]["delay_ms"] == pytest.approx(80, abs=10)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("sh -c 'echo no sound card >&2; exit 4' {port}", "exited with status 4: no sound card"),
        ("sh -c 'sleep 600 & echo $! > grandchild; wait' {port}", "wrote no audio within 10 s"),
        ("cat /dev/zero", "faster than it can play"),
    ],
)
def test_a_device_that_does_not_start_is_named_and_ended(command, cause):
    assert cause in refusal("run", "--device", f"exec:{command}", *SHORT, "--profile", "reference")
    assert not any(rig.is_running(path.read_text().strip()) for path in Path().glob("grandchild"))


@rig.again_if_starved
def test_a_device_at_the_wrong_sample_rate_is_named():
    assert "PCM at 32000 Hz" in refusal(
        "run", "--device", player(), "--codec", "l16:512", "--sentences", 1, "--profile", "reference"
    )


def test_a_silent_device_fails():
    Path("mute.py").write_text(
        "import os, time\nt = time.monotonic()\n"
        "while os.write(1, bytes(320)):\n    t += 0.02\n    time.sleep(max(t - time.monotonic(), 0))\n"
    )
    (result,) = valid_run(
        "--device", f"exec:{rig.VOIPBENCH[0]} mute.py", "--codec", "pcmu", "--profile", "reference", *SHORT
    )
    assert (result["verdict"], result["values"]["delay_ms"], result["values"]["mos"]) == ("fail", None, 1)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_run_leaves_no_process(number):
    rig.program("gst-launch-1.0"), rig.program("pulseaudio")
    arguments = ["--device", "gstreamer", "--codec", "pcmu", "--profile", "reference", "--out", "out"]
    process, started = start("run", *arguments)
    assert len(started) == 4
    process.send_signal(number)
    _, errors = process.communicate(timeout=20)
    time.sleep(0.5)
    assert not any(map(rig.is_running, started))
    if number != signal.SIGKILL:
        advice = "Go on with --resume --out out, or evaluate the finished calls with: voipbench report out"
        assert (process.returncode, errors) == (130, f"Interrupted. {advice}\n")
    assert voipbench_json("report", "out", status=3)["error"] == "The run was interrupted."
