"""What a sound card's channels play and record, on a card that the test builds: each output is wired to its input."""

import asyncio
import contextlib
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from voipbench.harness.lab.audio import card
from voipbench.harness.lab.audio.duplex import Take
from voipbench.harness.lab.audio.port import AudioJob
from voipbench.harness.lab.lab import Lab
from voipbench.scenarios.bench import Loudspeaker, Point

RATE, LEAD = 48000, 4800
HEAD = """
[audio]
device_in = { channel = 1, full_scale_dbpa = 20 }
device_out = { channel = 1, full_scale_dbpa = 30 }
"""
ONE_PASCAL = 2**0.5 * 10 ** ((-22.15 + 4.7) / 20) * np.sin(2 * np.pi * 1000 * np.arange(RATE) / RATE)
"""A tone on the scale of the device's input, on which -4.7 dBPa is -22.15 dBov."""


@pytest.fixture
def through(monkeypatch):
    """Gives the port, what each of its outputs played, counted from 1, and what it recorded."""
    played = {}

    @contextlib.asynccontextmanager
    async def running(job):
        played.update({channel + 1: signal for channel, signal in [(job.output, job.signal), *job.more_outputs]})

        async def take(start_s):
            first, *more = (np.pad(played[channel + 1], LEAD) for channel in (job.input, *job.more_inputs))
            positions = np.arange(480, len(first), 480)
            return Take(first, positions, (positions - LEAD) / RATE, LEAD, 0, 0, 0, more, [0])

        yield take

    async def call(text, job):
        Path("bench.toml").write_text(HEAD + text)
        async with Lab.open(Path("bench.toml")) as lab, (port := await lab.audio()).open(job) as record:
            return port, played, await record(0)

    monkeypatch.setattr(card, "running", running)
    return lambda text, job: asyncio.run(call(text, job))


def sine_dbfs(signal):
    return 10 * np.log10(2 * np.var(signal[LEAD : RATE - LEAD]))


def test_each_loudspeaker_has_its_own_channel_level_and_equaliser(through):
    text = """ambient = [
        { channel = 4, full_scale_dbpa = 10 },
        { channel = 2, full_scale_dbpa = 16, equaliser = [[100, -5], [8000, -5]], delay_ms = 11 },
        { channel = 3, full_scale_dbpa = 20, track = 1 },
    ]"""
    feeds = dict.fromkeys((Point.AMBIENT, Point.AMBIENT_2, Point.AMBIENT_3), ONE_PASCAL)
    port, played, _ = through(text, AudioJob(1, RATE, ONE_PASCAL, RATE, feeds))
    assert [sine_dbfs(played[channel]) for channel in (4, 2, 3)] == approx([-10, -21, -20], abs=0.02)
    assert port.interface.loudspeakers == (Loudspeaker(1), Loudspeaker(2, 11, is_equalised=True), Loudspeaker(1))


def test_the_second_ear_is_recorded_on_the_scale_of_the_first(through):
    """The same voltage at both inputs is 6 dB more sound at the ear whose full scale is 6 dB higher."""
    text = "ambient = { channel = 2, full_scale_dbpa = 20 }\nsecond_ear = { channel = 2, full_scale_dbpa = 36 }"
    job = AudioJob(1, RATE, ONE_PASCAL, RATE, {Point.AMBIENT: ONE_PASCAL}, frozenset({Point.SECOND_EAR}))
    port, _, output = through(text + '\nterminal = "headset"\nbinaural = true', job)
    ears = output.played, output.taps[Point.SECOND_EAR]
    levels_dbpa = [sine_dbfs(ear.samples) - 3.01 + port.interface.output_db for ear in ears]
    assert levels_dbpa == approx([-20 + 30, -20 + 36], abs=0.02) and port.interface.is_binaural
