from pathlib import Path

import cables
import numpy as np
import pytest
import rig

from voipbench.harness import selftest

realtime = pytest.mark.realtime


def test_a_wrong_measurement_fails(monkeypatch):
    assert {reading.verdict for reading in selftest.of_signals()} == {"pass"}
    level = selftest.speech_level
    monkeypatch.setattr(selftest, "speech_level", lambda signal, rate: level(signal * np.float32(1.035), rate))
    assert [reading.known for reading in selftest.of_signals() if reading.verdict == "fail"] == [-16]


def test_a_bench_needs_both_ways():
    Path("bench.toml").write_text("[audio]\ndevice_out = { channel = 1 }")
    assert "device_in and device_out" in rig.refusal("selftest", "--bench", "bench.toml")


@realtime
def test_a_late_rig_is_invalid_and_not_wrong():
    process, started = rig.start("selftest", "--json")
    checks = rig.finish_with_a_stall(process, started, "pacer", 0.5)["checks"]
    assert [check["verdict"] for check in checks] == ["pass"] * 7 + ["invalid"] * 2


@realtime
@rig.again_if_starved
def test_what_is_wrong_with_a_cable_is_found(monkeypatch):
    """The cable has a delay of 5 ms, and the bench file is wrong about a level by 3 dB."""
    channels = "device_in = { channel = 1, full_scale_dbv = -20 }\ndevice_out = { channel = 1, full_scale_dbv = -17 }"
    Path("bench.toml").write_text(f'[audio]\ncard = "pulse"\nlatency_ms = 150\n{channels}')
    with cables.delay_line(monkeypatch, 0):
        rig.voipbench("calibrate", "--bench", "bench.toml", "--seconds", 10)
    with cables.delay_line(monkeypatch, 5):
        document = rig.voipbench_json("selftest", "--bench", "bench.toml", status=(1, 3))
    delay, clock, level, response = document["checks"][-4:]
    assert (delay["error"], level["error"]) == (pytest.approx(5, abs=1), pytest.approx(3, abs=0.1))
    assert [check["verdict"] for check in (delay, level, response)] == ["fail", "fail", "pass"]
    assert clock["measured"] == pytest.approx(0, abs=100)
