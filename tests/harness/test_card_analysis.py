"""Calibration, and a card's time base, on takes that the test builds: its latency and its clock are known."""

import asyncio
import contextlib
import json
from pathlib import Path

import numpy as np
import pytest
import rig
from command_line import refusal, voipbench, voipbench_json
from pytest import approx

from voipbench.analysis.delay import find_delay
from voipbench.harness.lab.audio import calibrate, card
from voipbench.harness.lab.audio.duplex import Take
from voipbench.harness.lab.audio.port import AudioJob
from voipbench.harness.lab.lab import Lab

RATE, BLOCK, LEAD = 48000, 480, 24000
LOOP_MS, REPORTED_MS, SLOW_PPM = 57.5, 50, 80
CALIBRATE = "calibrate", "--bench", "bench.toml", "--seconds", 30


@pytest.fixture
def cable(monkeypatch):
    """What lies between the card's output and its input. It loses 6 dB, and the card's time stamps come late."""
    Path("bench.toml").write_text("[audio]\ndevice_in.channel = 1\ndevice_out.channel = 1")
    settings = {"delay_ms": 0, "overruns": 0, "ppm": SLOW_PPM, "step_ms": 0, "climb": 0, "gains": [], "starts_ms": []}
    random = np.random.default_rng(0)

    @contextlib.asynccontextmanager
    async def running(job):
        async def take(start_s):
            count, delay = (
                2 * LEAD + round(job.duration_s * RATE),
                round(((settings["starts_ms"] or [LOOP_MS]).pop() + settings["delay_ms"]) * RATE / 1000),
            )
            recorded = (settings["gains"] or [0.5]).pop() * np.pad(job.signal, (LEAD + delay, count))[:count]
            positions = np.arange(BLOCK, count, BLOCK)
            stamps_s = (positions - LEAD) / RATE * (1 + settings["ppm"] * 1e-6)
            stamps_s += random.exponential(0.0003, len(positions))
            stamps_s[stamps_s > job.duration_s / 2] += settings["step_ms"] / 1000
            stamps_s += (settings["climb"] * stamps_s) % (BLOCK / RATE)
            loop = job.loop_samples or REPORTED_MS * RATE / 1000
            return Take(recorded, positions, stamps_s, LEAD, loop, REPORTED_MS / 1000, settings["overruns"], [], [0])

        yield take

    for module in (calibrate, card):
        monkeypatch.setattr(module, "running", running)
    return settings


def test_calibration_reads_the_latency_the_gain_and_the_clock(cable):
    found = voipbench_json(*CALIBRATE)
    assert (found["latency_ms"], found["unreported_ms"]) == approx((LOOP_MS, LOOP_MS - REPORTED_MS), abs=0.005)
    assert (found["gain_db"], found["clock_ppm"]) == (approx(-6.02, abs=0.05), approx(SLOW_PPM, abs=0.5))


def test_a_card_that_loses_audio_is_not_calibrated(cable):
    cable["overruns"] = 1
    assert "lost audio" in voipbench(*CALIBRATE, status=3).stderr and not Path("bench.calibration.json").exists()


def test_a_time_too_short_for_the_clock_is_lengthened_with_a_warning(cable):
    done = voipbench(*CALIBRATE[:-1], 3, "--json")
    (line,) = done.stderr.splitlines()
    assert line.startswith("Warning: --seconds 3 ") and "for 30 s instead" in line
    stored = json.loads(Path("bench.calibration.json").read_text())
    assert stored["clock_ppm"] == json.loads(done.stdout)["clock_ppm"] == approx(SLOW_PPM, abs=0.5)
    assert stored["clock_error_ppm"] <= 25


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"step_ms": 1.1}, "time stamps wander"),
        # As PulseAudio's stamps do at a latency of 200 ms: they climb, and fall back by a block.
        ({"climb": 724e-6}, "nothing was stored"),
        ({"ppm": 724}, "reads +724 ppm"),
        ({"starts_ms": [50, 60, 50]}, "latency varied by 10.0 ms"),
        ({"gains": [0.5, 0.5, 0.4]}, "gain varied by 1.9 dB"),
    ],
)
def test_a_figure_that_is_not_supported_is_refused_and_the_earlier_file_stays(cable, fault, cause):
    Path("bench.calibration.json").write_text("earlier")
    cable.update(fault)
    (line,) = voipbench(*CALIBRATE, status=3).stderr.splitlines()
    assert cause in line
    assert Path("bench.calibration.json").read_text() == "earlier"


@pytest.mark.parametrize("step_ms", [0, 0.15, 0.3])
def test_the_stated_error_covers_what_a_step_in_the_time_stamps_does(cable, step_ms):
    cable["step_ms"] = step_ms
    found = voipbench_json(*CALIBRATE)
    assert abs(found["clock_ppm"] - SLOW_PPM) < found["clock_error_ppm"] <= 25


def test_a_file_from_the_first_release_is_used_unless_it_is_absurd(cable):
    def notes(**changes):
        wiring = "card None, 48000 Hz, 100 ms, output 1, input 1"
        figures = {"latency_ms": 57.5, "spread_ms": 0.1, "unreported_ms": 7.5, "gain_db": -6.0, "clock_ppm": 31.0}
        stored = {"format": 1, "date": "2026-01-01", "wiring": wiring, **figures, **changes}
        Path("bench.calibration.json").write_text(json.dumps(stored))
        return asyncio.run(Lab(Path("bench.toml")).audio()).notes

    assert "taken as +31 ppm, with an error that is not known" in notes()[0]
    with pytest.raises(ValueError, match="latency_ms = -3"):
        notes(latency_ms=-3)
    with pytest.raises(ValueError, match=r"\+724 ppm"):
        notes(clock_ppm=724)
    assert "calibrate` again" in refusal("selftest", "--bench", "bench.toml")


@pytest.mark.parametrize("overruns", [0, 2])
def test_a_calibrated_card_gives_the_devices_delay_and_only_its_own_overruns(cable, overruns):
    async def call():
        job = AudioJob(5.0, 16000, rig.speech(16000, 1), 16000)
        async with Lab.open(Path("bench.toml")) as lab, (await lab.audio()).open(job) as record:
            return await record(0)

    voipbench(*CALIBRATE)
    cable.update(delay_ms=87.5, overruns=overruns)
    output = asyncio.run(call())
    found = find_delay(output.microphone.samples, output.played.samples, RATE, 0, 4, (0, 0.5))
    assert 1000 * found.delay_s == approx(87.5, abs=0.03)
    assert (output.overruns, output.clipped_samples) == (overruns, 0) and output.time_base_error_ms < 0.1
