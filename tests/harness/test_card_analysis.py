"""Calibration, and a card's time base, on takes that the test builds: its latency and its clock are known."""

import asyncio
import contextlib
from pathlib import Path

import numpy as np
import pytest
import rig
from command_line import voipbench, voipbench_json
from pytest import approx

from voipbench.analysis.delay import find_delay
from voipbench.harness.audio import calibrate, card
from voipbench.harness.audio.duplex import Take
from voipbench.harness.audio.port import AudioJob
from voipbench.harness.lab import Lab

RATE, BLOCK, LEAD = 48000, 480, 24000
LOOP_MS, REPORTED_MS, SLOW_PPM = 57.5, 50, 80
CALIBRATE = "calibrate", "--bench", "bench.toml", "--seconds", 30


@pytest.fixture
def cable(monkeypatch):
    """What lies between the card's output and its input. It loses 6 dB, and the card's time stamps come late."""
    Path("bench.toml").write_text("[audio]\ndevice_in.channel = 1\ndevice_out.channel = 1")
    settings, random = {"delay_ms": 0, "overruns": 0}, np.random.default_rng(0)

    @contextlib.asynccontextmanager
    async def running(job):
        async def take(start_s):
            count, delay = (
                2 * LEAD + round(job.duration_s * RATE),
                round((LOOP_MS + settings["delay_ms"]) * RATE / 1000),
            )
            recorded = 0.5 * np.pad(job.signal, (LEAD + delay, count))[:count]
            positions = np.arange(BLOCK, count, BLOCK)
            stamps_s = (positions - LEAD) / RATE * (1 + SLOW_PPM * 1e-6) + random.exponential(0.0003, len(positions))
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
