"""P.1100 10 reads the sim's microphone, and not the lab's loudspeaker or room."""

import numpy as np
import pytest
from plans import PLAIN, butterworth_db, results, verdicts
from pytest import approx

from voipbench.harness.devices.sim import acoustics
from voipbench.harness.devices.sim.blocks import distorted
from voipbench.scenarios.bench import Point
from voipbench.scenarios.hands_free import microphone as microphone_calls

ONLY_HUM = {"microphone_noise_dbv": -200, "microphone_hum_dbv": -70, "hum_hz": 1003}
"""A tone is its only noise. Psophometric weighting adds 1 dB at 1 kHz."""


def in_car(*clauses, **parameters):
    found = results(*(f"p1100:{clause}" for clause in clauses), codec="l16:128", **PLAIN | parameters)
    return {each.test.removeprefix("p1100:"): each for each in found}


def one(clause, **parameters):
    return in_car(clause, **parameters)[clause]


@pytest.fixture
def no_measuring_microphone(monkeypatch):
    taps = acoustics.Acoustics.taps
    monkeypatch.setattr(
        acoustics.Acoustics,
        "taps",
        lambda self: {point: signal for point, signal in taps(self).items() if point is not Point.UNPROCESSED},
    )


def test_the_microphone_alone_reads_back(each_bench):
    microphone = {"microphone_mv_per_pa": 250, "front_to_back_db": 12, "microphone_distortion_percent": 0.5}
    microphone |= {"microphone_low_hz": 300, "mouth_loss_db": 20, "directivity_db": 6}
    clauses = "10.1.1", "10.1.2", "10.1.3", "10.1.4", "10.1.5", "10.2.1", "10.2.2"
    found = {clause: each.values for clause, each in in_car(*clauses, **microphone).items()}
    at_1_khz = 250 * 10 ** (butterworth_db(1000, 300) / 20)
    assert found["10.1.1"]["microphone_mv_per_pa"] == approx(at_1_khz, rel=0.005)
    assert found["10.2.1"]["microphone_mv_per_pa"] == approx(at_1_khz / 10, rel=0.005)
    shape_db = butterworth_db(found["10.1.2"]["frequencies_hz"], 300)
    assert found["10.1.2"]["gains_db"] == approx(shape_db + 20 * np.log10(0.25), abs=0.1)
    assert found["10.1.3"]["front_to_back_db"] == approx(12, abs=0.1)
    assert found["10.1.4"]["harmonic_percent"] == approx(0.5, abs=0.01)
    assert found["10.1.5"]["maximum_dbpa"] == approx(20 * np.log10(3 / 0.5), abs=0.1)
    assert found["10.2.2"]["overload_db"] == approx(0, abs=0.02)


@pytest.mark.long
def test_the_snr_improvement_is_the_directivity_in_every_noise(each_bench):
    microphone = {"microphone_low_hz": 300, "mouth_loss_db": 20, "directivity_db": 6, "microphone_noise_dbv": -110}
    found = results("p1100:10.2.5", codec="l16:128", **PLAIN | microphone)
    assert [each.values["snr_improvement_db"] for each in found] == approx([6] * 4, abs=0.2)


def test_an_uneven_loudspeaker_is_not_in_the_response():
    found = one("10.1.2", loudspeaker="uneven", microphone_low_hz=0, microphone_mv_per_pa=100)
    assert found.values["gains_db"] == approx([-20] * 14, abs=0.05)


def test_with_no_measuring_microphone_only_an_equalised_loudspeaker_gives_a_response(no_measuring_microphone):
    flat, uneven = (one("10.1.2", loudspeaker=kind) for kind in ("flat", "uneven"))
    assert flat.verdict == "pass" and "no measuring microphone" in " ".join(flat.caveats)
    assert uneven.verdict == "invalid" and "the loudspeaker's response would be in it" in uneven.reasons["gains_db"]


def test_a_loudspeaker_that_is_too_loud_does_not_lift_a_weak_microphone(monkeypatch):
    monkeypatch.setattr(acoustics, "through_the_loudspeaker", lambda signal, *_: 2 * signal)
    found = in_car("10.1.1", "10.1.4", microphone_mv_per_pa=150, microphone_low_hz=0, microphone_distortion_percent=0.7)
    assert found["10.1.1"].values["microphone_mv_per_pa"] == approx(150, rel=0.005)
    assert found["10.1.4"].values["harmonic_percent"] == approx(0.7, abs=0.01)


@pytest.mark.long
def test_a_loudspeakers_distortion_is_not_charged_to_the_microphone(monkeypatch):
    monkeypatch.setattr(acoustics, "through_the_loudspeaker", lambda signal, *_: distorted(signal, 0.5))
    found = in_car("10.1.4", "10.1.5", microphone_distortion_percent=0.3, microphone_low_hz=0)
    least, most = found["10.1.4"].bounds["harmonic_percent"]
    assert least - 0.02 <= 0.3 <= most and found["10.1.5"].values["maximum_dbpa"] is None
    assert [each.verdict for each in found.values()] == ["invalid", "invalid"]


@pytest.mark.long
@pytest.mark.parametrize(("percent", "bounds", "verdict"), [(0.1, (18, None), "pass"), (5, (None, 0), "fail")])
def test_a_maximum_beyond_the_levels_played_is_a_bound(percent, bounds, verdict):
    found = one("10.1.5", microphone_distortion_percent=percent)
    assert (found.values["maximum_dbpa"], found.bounds["maximum_dbpa"], found.verdict) == (None, bounds, verdict)


@pytest.mark.parametrize("clause", ["10.1.6", "10.2.4"])
def test_the_microphones_noise_is_read_or_bounded(clause, each_bench):
    found = one(clause, **ONLY_HUM)
    if each_bench == "perfect":
        assert found.values["noise_dbv"] == approx(-69, abs=0.1)
    else:
        least, most = found.bounds["noise_dbv"]
        assert (least or -np.inf) <= -69 <= most < -67 and "room" in found.reasons["noise_dbv"]
        assert found.bounds["noise_prominence_db"][0] > 10
    assert found.verdict != "pass"


def test_a_microphone_that_goes_idle_is_measured_while_it_is_active(monkeypatch):
    """Its gate closes 0.5 s after the activation, and opens for the tone that proves it alive."""

    def gated(*given, output=acoustics.microphone_output):
        volts = output(*given)
        volts[round(1.8 * 48000) : round(2.8 * 48000)] *= 0.01
        return volts

    monkeypatch.setattr(acoustics, "microphone_output", gated)
    assert one("10.2.4", **ONLY_HUM).values["noise_dbv"] == approx(-69, abs=0.2)


def test_a_noisy_room_does_not_fail_a_quiet_microphone():
    found = one("10.1.6", room_noise_dba=45)
    assert (found.values["noise_dbv"], found.verdict) == (None, "invalid")


@pytest.mark.long
def test_the_rooms_hum_is_no_peak_of_the_microphone():
    assert verdicts(one("10.2.4", room_hum_dba=35))["noise_prominence_db"] == "invalid"


@pytest.mark.long
def test_a_room_passes_a_smooth_noise_in_the_car_but_no_peak_that_it_lowers():
    tone = {"microphone_hum_dbv": -95, "hum_hz": 1000}
    assert [one("10.2.4", bench=bench, **tone).verdict for bench in ("perfect", "unkind")] == ["fail", "invalid"]
    smooth = one("10.2.4", bench="unkind")
    assert smooth.verdict == "pass" and "could hide a faint peak" in " ".join(smooth.caveats)


@pytest.mark.long
def test_calls_that_never_asked_for_the_measuring_microphone_keep_their_values(no_measuring_microphone, monkeypatch):
    monkeypatch.setattr(microphone_calls, "ASKS_FOR_REFERENCE", "another_mark")
    monkeypatch.setattr(acoustics, "through_the_loudspeaker", lambda signal, *_: signal)  # flat, but not said to be
    for found in in_car("10.1.2", "10.1.6", loudspeaker="uneven").values():
        assert found.verdict == "pass" and not found.reasons and "no measuring microphone" in " ".join(found.caveats)


@pytest.mark.long
def test_with_no_measuring_microphone_the_noise_is_an_upper_bound(no_measuring_microphone):
    quiet, loud = (one("10.1.6", microphone_noise_dbv=level_dbv) for level_dbv in (-80, -60))
    assert (quiet.verdict, loud.verdict, quiet.values["noise_dbv"]) == ("pass", "invalid", None)
