"""TS 103 189 between two `sim` devices whose properties are known."""

from pathlib import Path

import numpy as np
import pytest
import rig
from command_line import refusal, voipbench_json
from plans import PLAIN, butterworth_db, results, sim, verdicts
from pytest import approx

from voipbench.harness.planning.catalogue import select_tests

STEADY = {"buffer": "fixed", "depth_ms": 60}


def between(test, a, b, codec="l16", sentences=2, **options):
    """By path, under the last condition."""
    options = {"far_device": sim(**PLAIN | b), "calls": 1} | options
    found = results(f"ts103189:{test}", codec=codec, sentences=sentences, options=options, **PLAIN | a)
    return {each.path: each.values for each in found}


def profile(delays_ms):
    Path("net.dat").write_text("\n".join(map(str, delays_ms)))
    return "net.dat"


def test_every_name_of_table_8_is_a_test_and_the_scenarios_choose_among_them():
    def names(selection):
        return {test.id.removeprefix("ts103189:") for test, _ in select_tests([f"ts103189{selection}"])}

    counts = {"ac": 12, "ac_el": 13, "el_ac": 13, "el": 4, "func": 1, "np": 1}
    voice = {f"QoS_Voice_{kind}_{n:02}" for kind, count in counts.items() for n in range(1, count + 1)}
    voice.add("QoS_Voice_el_qualification")
    video = {f"QoS_Video_{kind}_01" for kind in ("filebased", "func", "np")}
    assert names("") == voice | video | {"B.1", "B.2", "B.3"}
    assert (names(":4.1.1"), names(":4.1.2"), names(":4.2"), names(":QoS_Video")) == (
        voice,
        voice | video,
        video,
        video,
    )
    assert len(names(":acoustic-acoustic")) == 12


@pytest.mark.parametrize(("codec", "lag_ms"), [("l16", 0), ("g722", 1.375), ("opus", 6.5)])
def test_the_delay_is_send_plus_network_plus_receive(codec, lag_ms):
    a, b = STEADY | {"send_delay_ms": 33}, STEADY | {"send_delay_ms": 51, "output_delay_ms": 17}
    found = between("QoS_Voice_el_04", a, b, codec, profile=profile([430]))
    delays_ms = [found[path]["end_to_end_delay_ms"] - lag_ms for path in ("A to B", "B to A")]
    assert delays_ms == approx([33 + 430 + 77, 51 + 430 + 60], abs=0.2)


def test_delay_over_time_follows_a_step_in_the_network():
    found = between("QoS_Voice_ac_el_12", {}, {}, sentences=4, profile=profile([20] * 400 + [520] * 1000))
    delays_ms = found["A to B"]["end_to_end_delays_ms"]
    assert delays_ms[:12] == approx([80] * 12, abs=0.1) and delays_ms[-4:] == approx([540] * 4, abs=21)


def test_overall_loudness_and_the_response_follow_both_terminals():
    flat = between("QoS_Voice_ac_03", {}, {})
    louder = between("QoS_Voice_ac_03", {"send_gain_db": -4}, {"receive_gain_db": -2.5, "send_gain_db": 3})
    assert [louder[path]["olr_db"] - flat[path]["olr_db"] for path in flat] == approx([6.5, -3], abs=0.1)
    assert between("QoS_Voice_el_03", {"send_gain_db": -4}, {"receive_gain_db": 1})["A to B"]["jlr_db"] == approx(
        3, abs=0.1
    )
    found = between("QoS_Voice_ac_02", {"send_low_hz": 250}, {"receive_high_hz": 3000}, sentences=4)["A to B"]
    assert found["gains_db"][1:-3] == approx(butterworth_db(found["frequencies_hz"][1:-3], 250, 3000), abs=0.2)


def test_through_a_transparent_terminal_the_ratings_are_those_against_the_reference_client():
    gains = PLAIN | {"send_gain_db": -3, "receive_gain_db": -8}
    alone = results("ts26132:8.2.2.1", "ts26132:8.2.2.2", **gains)
    sent, received = (between(f"QoS_Voice_{kind}_03", gains, {}, sentences=4) for kind in ("ac_el", "el_ac"))
    assert sent["A to B"]["slr_db"] == approx(alone[0].values["slr_db"], abs=0.1)
    assert received["B to A"]["rlr_db"] == approx(alone[1].values["rlr_db"], abs=0.1)


def test_echo_is_read_at_the_talkers_ear_past_their_sidetone():
    found = between("QoS_Voice_ac_05", {"echo_loss_db": 50}, {"echo_loss_db": 35, "sidetone_loss_db": 10})
    assert [found[f"echo of {end}"]["overall_echo_loss_db"] for end in "AB"] == approx([50, 35], abs=0.5)
    in_double_talk = between("QoS_Voice_ac_10", {"echo_loss_db": 20}, {"echo_loss_db": 90, "sidetone_loss_db": 10})
    assert in_double_talk["echo of A"]["double_talk_echo_loss_db"] == approx(20, abs=0.5)


@pytest.mark.parametrize(("test", "name", "path"), [("08", "", "A to B"), ("09", "receive_", "B to A")])
def test_overlapping_bursts_read_the_loss_in_double_talk(test, name, path):
    switch = {f"{name}double_talk_loss_db": 7, f"{name}suppressor_db": 7, "echo_loss_db": 90}
    found = results(f"ts103189:QoS_Voice_ac_el_{test}", **PLAIN | switch, options={"far_device": "sim:preset=digital"})
    assert [(each.path, each.values["duplex_category"]) for each in found] == [(path, 2.2)]
    assert found[0].values["double_talk_loss_db"] == approx(7, abs=0.3)


def test_noise_that_is_switched_by_far_end_speech_varies_by_that_much():
    found = results("ts103189:QoS_Voice_ac_el_13", **PLAIN | {"suppressor_db": 12, "echo_loss_db": 90})
    assert [each.values["noise_variation_db"] for each in found] == approx([12, 12], abs=0.2)


def test_quality_is_scored_each_way_and_over_both():
    found = between("QoS_Voice_el_01", {"send_noise_db": -25}, {}, sentences=8)
    there, back = (found[path] for path in ("A to B", "B to A"))
    assert len(there["pair_scores"]) == 8 and there["mos"] < back["mos"] - 0.5 and back["stability_percent"] == 100
    assert found["both ways"]["mos"] == approx((there["mos"] + back["mos"]) / 2, abs=0.001)


@pytest.mark.long
def test_the_loss_metrics_match_a_pattern_worked_out_by_hand():
    """Packets 100, 103 to 105, 115, 126 and 3100 to 3101 are lost. The distances are 3, 1, 1, 10, 11, 2974 and 1."""
    delays_ms = np.array([30] * 3000 + [50, 70] * 2000)
    delays_ms[[100, 103, 104, 105, 115, 126, 3100, 3101]] = -1
    found = between("QoS_Voice_np_01", {}, {}, "pcmu", sentences=8, profile=profile(delays_ms))["B to A"]
    assert (found["packets_sent"], found["packets_lost"], found["loss_periods"]) == (6450, 8, 5)
    assert (found["loss_period_lengths"], found["inter_loss_period_lengths"]) == ([1, 3, 1, 1, 2], [0, 3, 10, 11, 2974])
    assert found["noticeable_loss_percent"] == 100 * 5 / 8
    assert (found["interval_lengths_s"], found["interval_delays_ms"]) == ([60, 60, 9], [30, 60, 60])
    assert found["interval_variations_ms"] == [0, 20, 20] and found["interval_losses_percent"] == approx(
        [0.2, 0.0667, 0]
    )


@pytest.mark.parametrize(("delays_ms", "expected_ms"), [([35], 370), ([-1] + [35] * 999, 870)])
def test_set_up_takes_the_answer_and_a_round_trip_and_a_lost_invite_is_repeated(delays_ms, expected_ms):
    found = between("QoS_Voice_func_01", {"answer_delay_ms": 900}, {"answer_delay_ms": 300}, profile=profile(delays_ms))
    assert [found[path]["setup_time_ms"] for path in ("A to B", "B to A")] == approx([expected_ms, expected_ms + 600])


def test_a_gateway_narrows_the_band_and_adds_its_delay():
    direct, through = (between("QoS_Voice_el_01", {}, {}, "g722", far_codec=codec) for codec in ("g722", "pcma"))
    for path in ("A to B", "B to A"):
        assert through[path]["end_to_end_delay_ms"] - direct[path]["end_to_end_delay_ms"] == approx(40, abs=0.2)
        assert 2.5 < through[path]["mos"] < direct[path]["mos"] - 0.2
    found = between("QoS_Voice_el_02", {}, {}, far_codec="pcma", sentences=4)["A to B"]
    hz, gains_db = np.array([found["frequencies_hz"], found["gains_db"]])
    assert np.abs(gains_db[(hz > 150) & (hz < 3400)]).max() < 0.2 and gains_db[hz > 4500].max() < -30


def test_the_level_adjustment_makes_the_cable_as_loud_as_the_handset():
    Path("bench.toml").write_text("[setup]\nhandset_level_dbpa = -1.5")
    options = {"far_device": sim(**PLAIN), "bench": "bench.toml"}
    cable, junction, adjustment = results(
        "ts103189:B.2", "ts103189:B.3", **PLAIN | {"send_gain_db": -6}, options=options
    )
    raised_db = -1.5 - cable.values["active_level_dbpa"]
    assert 7 < raised_db < 9.2  # 6 dB of loss and 3.2 over the nominal level, less the share of the pauses
    assert adjustment.values == approx(
        {"input_adjustment_db": raised_db, "input_level_dbv": raised_db - 60, "volume_adjustment_db": 6 - raised_db},
        abs=0.1,
    )
    assert junction.values["jlr_db"] == approx(6, abs=0.1)
    assert results("ts103189:B", **PLAIN)[-1].values["input_adjustment_db"] == approx(0, abs=0.1)


@pytest.mark.parametrize(
    ("fault", "failed"),
    [
        ({}, []),
        ({"send_gain_db": 3.2, "receive_gain_db": -3.2}, ["sjlr_db", "rjlr_db"]),
        rig.long({"send_gain_db": -3.2, "receive_gain_db": 3.2}, ["sjlr_db", "rjlr_db"]),
        ({"sidetone_loss_db": 20}, ["least_mos"]),
    ],
)
def test_the_qualification_fails_a_gain_and_what_only_talking_both_ways_shows(fault, failed):
    (found,) = results("ts103189:QoS_Voice_el_qualification", sentences=12, **fault)
    assert [name for name, verdict in verdicts(found).items() if verdict != "pass"] == failed
    assert len(found.values["pair_scores"] + found.values["send_pair_scores"]) == 16


def test_echo_that_comes_and_goes_fails_its_limit():
    good, bad = (results("ts103189:QoS_Voice_ac_el_06", **fault)[0] for fault in ({}, {"canceller_db": 0}))
    assert (good.verdict, bad.verdict) == ("pass", "fail")


def test_terminals_of_other_kinds_swap_roles_or_are_skipped():
    options = {"far_device": "sim:preset=handset", "calls": 1}
    swapped, skipped = results(
        "ts103189:QoS_Voice_ac_el_04", "ts103189:QoS_Voice_el_04", preset="digital", options=options
    )
    assert swapped.path == "B to A" and "handset" in skipped.skipped_reason
    alone = voipbench_json("run", "ts103189:QoS_Voice_func_01", "--device", "rtp:127.0.0.1:9", status=3)["results"]
    assert [each["reason"] for each in alone] == ["it needs a second terminal: give --far-device"]
    assert "None of these tests takes --far-device" in refusal("run", "skew", "--far-device", "sim")
