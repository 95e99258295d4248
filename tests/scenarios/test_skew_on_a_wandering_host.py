"""A skew that rests on time stamps states the error that they leave."""

import asyncio
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import rig

from voipbench.harness.devices.sim import Sim, SimParameters
from voipbench.harness.lab.audio.pipe_recorder import place
from voipbench.scenarios.procedure import Context, Setup
from voipbench.scenarios.rig import rate_error_ppm
from voipbench.scenarios.skew import SKEW


@cache
def calls():
    """Six sentences on a device that is 45 ppm slow."""
    codec, device = rig.codec("pcmu"), Sim(SimParameters(buffer="fixed", skew_ppm=45))
    recordings = asyncio.run(SKEW.measure(rig.bench(device, codec), Setup(rig.windows(8000), 6, 1, [], 0.0)))
    return recordings, Context(codec, device.points, None, 5.0)


def noted(recording, **facts):
    return replace(recording, rig=replace(recording.rig, **facts))


def result_with(**facts):
    recordings, context = calls()
    return SKEW.evaluate({name: noted(made, **facts) for name, made in recordings.items()}, context)[0]


def test_the_stated_error_is_the_size_of_the_true_one():
    recording = calls()[0]["skew-receive"]
    duration_s, random, ratios = recording.call.duration_s, np.random.default_rng(0), []
    times_s = np.arange(0, duration_s, 0.01)
    for _ in range(100):
        # The wake-up time keeps a level between 0.05 and 0.25 ms for some seconds, as on a virtual machine.
        levels_s = random.uniform(50e-6, 250e-6, len(times_s))[np.cumsum(random.random(len(times_s)) < 0.002)]
        stamps_s = times_s + levels_s + random.exponential(50e-6, len(times_s))
        output = place(np.zeros(80 * len(times_s)), 8000, 80 * np.arange(len(times_s)), stamps_s, duration_s)
        stated_ppm = rate_error_ppm(noted(recording, time_base_error_ms=output.time_base_error_ms))
        ratios.append(abs(output.played.sample_rate / 8000 - 1) * 1e6 / stated_ppm)
    assert 0.3 < np.median(ratios) < 1
    assert np.mean(np.array(ratios) < 3) >= 0.95


def test_a_short_call_says_how_rough_its_skew_is():
    exact, rough = result_with(), result_with(time_base_error_ms=0.06)
    assert rough.values["skew_ppm"] == exact.values["skew_ppm"] == pytest.approx(45, abs=0.5)
    assert exact.values["skew_error_ppm"] < 0.5
    assert rough.values["skew_error_ppm"] == pytest.approx(4.4, abs=0.3)
    assert [any("standard error" in note for note in result.notes) for result in (exact, rough)] == [False, True]


@pytest.mark.parametrize("facts", [{"time_base_error_ms": 0.5}, {"time_base_error_ms": 0.06, "output_gaps": 6}])
def test_time_stamps_that_cannot_show_a_clock_give_no_skew(facts):
    result = result_with(**facts)
    for name in ("skew_ppm", "send_skew_ppm", "receive_skew_ppm"):
        assert (result.values[name], "time stamps" in result.reasons[name]) == (None, True)
