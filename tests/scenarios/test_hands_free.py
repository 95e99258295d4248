"""Each measurement of ES 202 740 and P.1100 reads back what was set on `sim`. L16 keeps the codec out of it."""

import json
import shlex
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rig
from plans import BENCH, PLAIN, each_bench, plain, result, results, verdicts  # noqa: F401
from pytest import approx

from voipbench.harness import InputError
from voipbench.harness.devices.sim import Sim, SimParameters
from voipbench.harness.devices.sim.acoustics import Acoustics
from voipbench.scenarios.bench import Point

NO_CURVE = "the bench file has no diffuse_field correction"
on_each_bench = pytest.mark.usefixtures("each_bench")


def in_car(clause, **parameters):
    return results(f"p1100:{clause}", codec="l16:128", **PLAIN | parameters)


def preset(clause, **parameters):
    """With the noise and the gains of a real terminal, which the room's noise comes near."""
    return result(f"p1100:{clause}", codec="l16:128", **{"sentences": 2} | parameters)


def with_setup(**setup):
    Path("bench.toml").write_text(
        "[setup]\n" + "\n".join(f"{key} = {json.dumps(value)}" for key, value in setup.items())
    )
    return {"options": {"bench": "bench.toml"}}


def assert_is_or_may_be(found, name, truth, within):
    if found.values[name] is None:
        least, most = found.bounds[name]
        assert "noise" in found.reasons[name]
        assert (-np.inf if least is None else least) - within <= truth <= (np.inf if most is None else most) + within
    else:
        assert found.values[name] == approx(truth, abs=within)


@pytest.mark.parametrize(("test", "way"), [("7.1.3", "send"), ("7.1.8.desktop", "receive")])
@on_each_bench
def test_harmonic_distortion_is_the_sims(test, way):
    found = plain(f"es202740:{test}", **{f"{way}_distortion_percent": 2}).values
    assert found["harmonic_ratios_db"] == approx([33.98] * 8, abs=0.1)


@pytest.mark.parametrize("test", ["es202740:7.1.4", "es202740:7.1.9", "p1100:11.8.1.car", "p1100:11.8.2.car"])
@on_each_bench
def test_an_image_across_the_edge_of_the_band_is_read(test):
    codec = "l16:128" if test.startswith("p") else "l16"
    assert plain(test, codec=codec, alias_loss_db=30).values["out_of_band_db"] == approx(30, abs=0.6)


@on_each_bench
def test_a_gain_control_and_the_volume_show_in_the_ratings():
    assert in_car("11.3.4.car", compression=0.5)[0].values["rating_deviation_db"] == approx(3, abs=0.1)
    found = plain("es202740:7.1.7.desktop", max_volume_db=7, min_volume_db=-11).values
    assert (found["volume_range_db"], found["rlr_db"] - found["loudest_rating_db"]) == approx((18, 7), abs=0.1)


@on_each_bench
def test_the_speech_component_is_spared_by_echo_and_hurt_by_a_switch():
    (alone,) = in_car("8.2.3")
    (with_echo,), (switched,) = (in_car("8.2.4", echo_loss_db=10, double_talk_loss_db=cut_db) for cut_db in (0, 30))
    assert_is_or_may_be(alone, "mos", with_echo.values["mos"], 0.05)
    assert switched.values["mos"] < 2


@pytest.mark.long
@on_each_bench
def test_a_link_whose_loss_comes_and_goes_is_unstable_but_not_judged_while_it_is_poor():
    (steady,), (lossy,) = (in_car("12.5.2", link_loss_percent=percent, sentences=8) for percent in (0, 5))
    assert (steady.values["stability_percent"], steady.checks[0].verdict) == (100, "met")
    assert lossy.values["stability_percent"] < 50 and lossy.checks[0].verdict == "skipped"


@on_each_bench
def test_a_buffer_that_keeps_its_depth_after_the_variation_shows_it():
    buffers = {}, {"memory_s": 60}, {"buffer": "fixed", "depth_ms": 10}, {"buffer": "fixed", "depth_ms": 80}
    adaptive, slow, shallow, deep = (plain("es202740:8.5.7.4", sentences=2, **buffer).values for buffer in buffers)
    assert adaptive["delay_rise_ms"] < 10 < 30 <= slow["delay_rise_ms"] <= 50
    assert shallow["adapting_mos"] < adaptive["adapting_mos"] < deep["adapting_mos"]
    # The room's noise differs from one sentence to the next.
    assert deep["adapting_mos"] == approx(deep["recovering_mos"], abs=0.01 if BENCH["bench"] == "unkind" else 0)
    assert deep["delay_rise_ms"] == approx(0, abs=0.1)


@pytest.mark.parametrize(
    ("clause", "name", "within"),
    [
        ("11.8.2.car", "out_of_band_db", 0.1),
        rig.long("11.3.3.car", "speech_over_noise_db", 0.1),
        rig.long("11.5.2.car", "mos", 0.02),
        rig.long("11.3.3.headset", "speech_over_noise_db", 0.1),
        rig.long("11.8.2.headset", "out_of_band_db", 0.1),
        rig.long("11.10.car", "harmonic_percent", 0.05),
    ],
)
def test_a_heads_ear_is_corrected_or_the_result_says_that_it_is_not(clause, name, within):
    fault = {"alias_loss_db": 30, "receive_distortion_percent": 2}
    flat, head = (preset(clause, ear=ear, **fault) for ear in ("flat", "head"))
    assert head.values[name] == approx(flat.values[name], abs=within) and NO_CURVE not in head.caveats
    assert NO_CURVE in preset(clause, ear="head", curves="missing", **fault).caveats


@pytest.mark.long
def test_the_scores_of_a_buffers_adjustment_are_those_of_a_flat_ear():
    flat, head = (result("es202740:8.5.7.4", sentences=1, ear=ear).values for ear in ("flat", "head"))
    for name in ("adapting_mos", "recovering_mos"):
        assert head[name] == approx(flat[name], abs=0.02)


@pytest.mark.parametrize(
    ("test", "name", "fault"),
    [
        ("p1100:11.5.2.car", "mos", {}),
        rig.long("p1100:11.5.1.car", "mos", {}),
        rig.long("es202740:8.5.7.4", "adapting_mos", {"sentences": 1, "codec": "l16"}),
        rig.long("p1100:11.8.1.car", "out_of_band_db", {"alias_loss_db": 44, "send_noise_db": "none"}),
        ("p1100:11.8.2.car", "out_of_band_db", {"alias_loss_db": 52, "receive_noise_db": "none"}),
        rig.long(
            "p1100:11.10.car", "harmonic_percent", {"receive_distortion_percent": 0.1, "receive_noise_db": "none"}
        ),
        rig.long("p1100:11.3.5.car", "rating_deviation_db", {}),
        rig.long("es202740:7.1.7.desktop", "volume_range_db", {"codec": "l16", "receive_noise_db": "none"}),
    ],
)
@pytest.mark.parametrize("room_dba", [28.5, rig.long(40)])
def test_what_the_rooms_noise_hides_is_given_within_bounds(test, name, fault, room_dba):
    given = {"codec": "l16:128", "sentences": 2} | fault
    truth = results(test, **given)[0].values[name]
    found = results(test, bench="unkind", room_noise_dba=room_dba, **given)[0]
    assert_is_or_may_be(found, name, truth, {"percent": 0.01, "db": 0.5, "mos": 0.05}[name.split("_")[-1]])


@pytest.mark.parametrize(
    ("test", "name", "truth"),
    [
        ("p1100:11.8.2.car", "out_of_band_db", 56.0),
        rig.long("p1100:11.8.1.car", "out_of_band_db", 51.1),
        rig.long("p1100:11.10.car", "harmonic_percent", 0.34),
    ],
)
def test_the_devices_own_noise_counts_in_a_silent_room(test, name, truth):
    """The figures are those of the release that had no bounds. 6 dB more of the device's noise show in them."""
    rig.codec("amr")
    usual, noisy = (
        results(test, codec="amr:12.2", sentences=2, send_noise_db=db, receive_noise_db=db)[0].values[name]
        for db in (-62, -56)
    )
    assert usual == approx(truth, rel=0.02)
    assert noisy < usual - 1 if name == "out_of_band_db" else noisy > 1.2 * usual


@pytest.mark.long
def test_a_score_that_the_devices_own_noise_lowers_is_a_number():
    found = preset("11.5.2.car", receive_noise_db=-52)
    assert 3 < found.values["mos"] < 4 and not any("noise" in caveat for caveat in found.caveats)


@pytest.mark.long
def test_a_noise_reduction_does_not_hide_what_the_room_costs_a_score():
    silent, found = (preset("11.5.1.car", noise_reduction_db=40, bench=bench) for bench in ("perfect", "unkind"))
    assert found.bounds["mos"][0] < silent.values["mos"] < found.bounds["mos"][1]


@pytest.mark.long
def test_with_no_measuring_microphone_the_room_counts_and_the_result_says_so(monkeypatch):
    start = Sim.__init__

    def with_no_microphone(device, parameters):
        start(device, parameters)
        device.points -= {Point.UNPROCESSED}

    monkeypatch.setattr(Sim, "__init__", with_no_microphone)
    image, score = (preset(clause, bench="unkind") for clause in ("11.8.2.car", "11.5.2.car"))
    assert 45 < image.values["out_of_band_db"] < 55 and "A measuring microphone would show" in str(image.notes)
    assert score.values["mos"] < 4 and any("may be the room's" in caveat for caveat in score.caveats)


@pytest.mark.long
def test_the_measuring_microphone_hears_a_hands_frees_loudspeaker(monkeypatch):
    """The preset's echo is 5 dB over what is played, on a scale that is 15.56 dB over the microphone's."""
    at_the_ear, taps, powers = Acoustics.at_the_ear, Acoustics.taps, []
    monkeypatch.setattr(Acoustics, "at_the_ear", lambda sim, out: powers.append(out @ out) or at_the_ear(sim, out))
    monkeypatch.setattr(Acoustics, "taps", lambda sim: powers.append(np.sum(taps(sim)[Point.UNPROCESSED] ** 2)) or {})
    preset("11.8.2.car", reverberation_s=0)
    assert 10 * np.log10(powers[-1] / powers[-2]) == approx(5 - 15.56, abs=0.1)


def test_a_fault_that_stands_clear_of_the_rooms_noise_still_fails():
    assert preset("11.8.2.car", bench="unkind", alias_loss_db=40).verdict == "fail"
    assert preset("11.8.2.car", bench="unkind").verdict == "pass"
    assert preset("11.8.2.car", bench="unkind", room_noise_dba=45).verdict == "invalid"


def test_a_noisy_device_keeps_its_poor_score():
    found = preset("11.5.2.car", receive_noise_db=-35)
    assert found.values["mos"] < 3 and verdicts(found)["mos"] == "missed"


def test_images_that_a_closed_gate_hides_are_not_judged(monkeypatch):
    """The gate closes 50 ms after the last sound in the band, and takes as long to open."""

    def gated(acoustics, loudspeaker):
        signal = send(acoustics, loudspeaker)
        steps = np.abs(np.fft.rfft(signal[: len(signal) // 480 * 480].reshape(-1, 480)))[:, :40].max(axis=1)
        is_open = np.convolve(steps > 0.05 * steps.max(), np.ones(10))[: len(steps)] >= 5
        return signal * np.resize(np.repeat(is_open, 480), len(signal))

    send = Acoustics.send
    assert verdicts(plain("es202740:7.1.4", alias_loss_db=20))["out_of_band_db"] == "missed"
    monkeypatch.setattr(Acoustics, "send", gated)
    (check,) = plain("es202740:7.1.4", alias_loss_db=20).checks
    assert check.verdict == "skipped" and "did not stay activated" in check.reason


@pytest.mark.long
def test_a_tone_has_its_level_at_the_mouth_whatever_the_hands_free_point_needs(monkeypatch):
    """The sim's distortion grows with the level."""
    usual = in_car("11.9.car", send_distortion_percent=2)[0].values["harmonic_percent"]
    interface = SimParameters.interface.fget
    raised = property(lambda settings: replace(interface(settings), hands_free_gain_db=3))
    monkeypatch.setattr(SimParameters, "interface", raised)
    assert in_car("11.9.car", send_distortion_percent=2)[0].values["harmonic_percent"] == approx(usual, abs=0.01)
    assert plain("es202740:7.1.3", send_distortion_percent=2).values["harmonic_percent"] > 1.3 * usual


@pytest.mark.parametrize(
    ("clause", "name", "sign"), [("11.3.3.car", "rlr_db", -1), rig.long("11.4.2.car", "gains_db", 1)]
)
@on_each_bench
def test_a_cars_two_ears_add_up_by_their_voltages(clause, name, sign):
    alike, unlike = (np.array(in_car(clause, sentences=2, second_ear_db=db)[0].values[name]) for db in (0, -12))
    assert sign * (unlike - alike) == approx(20 * np.log10((1 + 10 ** (-12 / 20)) / 2), abs=0.1)


@pytest.mark.long
def test_one_ear_stands_in_for_two_and_says_so(monkeypatch):
    both = in_car("11.3.3.car", sentences=2)[0]
    start = Sim.__init__

    def with_one_ear(device, parameters):
        start(device, parameters)
        device.points -= {Point.SECOND_EAR}

    monkeypatch.setattr(Sim, "__init__", with_one_ear)
    one = in_car("11.3.3.car", sentences=2)[0]
    assert one.values["rlr_db"] == approx(both.values["rlr_db"], abs=0.05)
    assert [any("one ear stands in" in text for text in found.caveats) for found in (one, both)] == [True, False]


@on_each_bench
@pytest.mark.long
def test_each_earphone_of_a_binaural_headset_has_a_rating_and_a_limit_of_its_own():
    """What is right for one earphone is too loud for two."""
    single = preset("11.3.3.headset")
    loud, right, uneven = (
        preset("11.3.3.headset", receive_gain_db=gain_db, second_ear_db=second_db)
        for gain_db, second_db in ((-6, 0), (-12, 0), (-12, -7))
    )
    assert [found.verdict for found in (single, loud, right, uneven)] == ["pass", "fail", "pass", "fail"]
    assert uneven.values["second_rlr_db"] - uneven.values["rlr_db"] == approx(7, abs=0.1)
    assert uneven.values["speech_over_noise_db"] == approx(right.values["speech_over_noise_db"] - 7, abs=0.1)


@pytest.mark.long
def test_a_phones_volume_is_tried_with_and_without_remote_control(monkeypatch):
    """The sim leaves the volume to the car once it is told that it can. Here it does the opposite, too."""
    local = preset("12.2.3", max_volume_db=3)
    act = Sim.act
    swapped = {"on": {"support": "off"}, "off": {"support": "on"}}
    monkeypatch.setattr(Sim, "act", lambda sim, name, given: act(sim, name, swapped.get(given.get("support"), given)))
    for found in (local, preset("12.2.3", max_volume_db=3)):
        assert found.values["rjlr_db"] - found.values["loudest_rating_db"] == approx(3, abs=0.1)
        assert found.verdict == "fail"


@on_each_bench
def test_the_wireless_link_is_calibrated_to_send_as_much_as_the_reference():
    """The car's mouth is 3 dB over the nominal level."""
    reference_dbm0 = in_car("11.3.2.car", sentences=2, send_gain_db=-7)[0].values["sent_level_dbm0"]
    assert -1 < reference_dbm0 - (-16 + 3 - 7) <= 0  # what lies above 4 kHz is not sent
    found = preset("12.1.calibration", send_gain_db=-2, **with_setup(wireless_reference_dbm0=reference_dbm0))
    assert found.values["wireless_send_dbm0"] == approx(reference_dbm0 + 2, abs=0.3)


@pytest.mark.long
@pytest.mark.parametrize(
    ("setup", "fault", "reason"),
    [
        ({}, {}, "as wireless_reference_dbm0"),
        ({"wireless_reference_dbm0": 0}, {}, "and never 0"),
        ({"wireless_reference_dbm0": -16}, {"compression": 1}, "does not rise"),
    ],
)
def test_a_calibration_that_cannot_be_had_says_why(setup, fault, reason):
    found = preset("12.1.calibration", **fault | with_setup(**setup))
    assert found.values["wireless_send_dbm0"] is None and reason in found.reasons["wireless_send_dbm0"]


def test_a_phone_is_fed_at_the_calibrated_level():
    """A gain control that takes out half of 8 dB shows the level."""
    usual, softer = (
        preset("12.3.1", compression=0.5, **with_setup(wireless_send_dbm0=level_dbm0)) for level_dbm0 in (-16, -24)
    )
    assert np.median(np.subtract(softer.values["gains_db"], usual.values["gains_db"])) == approx(4, abs=0.1)
    with pytest.raises(InputError, match="wireless_send_dbm0 = 'loud'"):
        preset("12.3.1", **with_setup(wireless_send_dbm0="loud"))


def test_the_limit_on_the_send_delay_follows_the_length_of_the_packets():
    """The sim's parameter is for packets of 20 ms, so 40 ms of it are processing."""
    for delay_ms, verdict in ((60, "pass"), (62, "fail")):
        found = results("es202740:7.2.1", codec="l16", send_delay_ms=delay_ms, options={"calls": 1})
        assert [each.values["send_delay_ms"] for each in found] == approx([delay_ms, delay_ms - 10], abs=0.1)
        assert [each.verdict for each in found] == [verdict] * 2


@pytest.mark.long
def test_a_scorer_of_the_buffers_adjustment_gets_the_speech_from_before_the_band_limit():
    """It gives the rate in place of a score."""
    program = "import sys, soundfile; print(soundfile.info(sys.argv[1]).samplerate / 16000)"
    scorer = "polqa:" + shlex.join([sys.executable, "-c", program, "{reference}", "{degraded}"])
    found = plain("es202740:8.5.7.4", sentences=1, options={"scorer": scorer})
    assert found.values["adapting_mos"] == 3 and not any("reference is limited" in text for text in found.caveats)
