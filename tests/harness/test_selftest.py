from pathlib import Path

import cables
import numpy as np
import pytest
from children import finish_with_a_stall, start
from command_line import refusal, voipbench_json
from timing import LOST_AUDIO

from voipbench.harness.tools import selftest


def test_a_wrong_measurement_fails(monkeypatch):
    assert {reading.verdict for reading in selftest.of_signals()} == {"pass"}
    level = selftest.speech_level
    monkeypatch.setattr(selftest, "speech_level", lambda signal, rate: level(signal * np.float32(1.035), rate))
    assert [reading.known for reading in selftest.of_signals() if reading.verdict == "fail"] == [-16]


def test_a_bench_needs_both_ways():
    Path("bench.toml").write_text("[audio]\ndevice_out = { channel = 1 }")
    assert "device_in and device_out" in refusal("selftest", "--bench", "bench.toml")


@pytest.mark.long
def test_a_late_rig_is_invalid_and_not_wrong():
    process, started = start("selftest", "--json")
    checks = finish_with_a_stall(process, started, "pacer", 0.5)["checks"]
    assert [check["verdict"] for check in checks] == ["pass"] * 7 + ["invalid"] * 2


@pytest.mark.long
def test_what_is_wrong_with_a_cable_is_found(monkeypatch, timing):
    """The cable has a delay of 5 ms, and the bench file is wrong about a level by 3 dB."""
    channels = "device_in = { channel = 1, full_scale_dbv = -20 }\ndevice_out = { channel = 1, full_scale_dbv = -17 }"
    Path("bench.toml").write_text(f'[audio]\ncard = "pulse"\nlatency_ms = 150\n{channels}')
    # The clock is read against the calibration's, which a few seconds would leave 50 ppm off.
    with cables.delay_line(monkeypatch, 0):
        timing.command("calibrate", "--bench", "bench.toml", "--seconds", 60, gives_up_with="nothing was stored")
    with cables.delay_line(monkeypatch, 5):
        checks = voipbench_json("selftest", "--bench", "bench.toml", status=(1, 3))["checks"]
    assert [check["verdict"] for check in checks[:7]] == ["pass"] * 7
    delay, clock, level, response = checks[-4:]
    if LOST_AUDIO in (delay["reason"] or ""):
        timing.late(delay["reason"])
    if timing.holds:
        assert (delay["error"], level["error"]) == (pytest.approx(5, abs=1), pytest.approx(3, abs=0.1))
        assert [check["verdict"] for check in (delay, level, response)] == ["fail", "fail", "pass"]
        # The host's wake-up time wanders by 0.15 ms, which is 12 ppm between the halves of these 24 s.
        assert clock["measured"] == pytest.approx(0, abs=25)
