"""TS 103 189 between two `sim` devices whose properties are known."""

import sys
from itertools import groupby
from pathlib import Path

import numpy as np
import pytest
import rig
import soundfile
from command_line import refusal, voipbench_json
from plans import PLAIN, butterworth_db, results, sim, verdicts
from pytest import approx

from voipbench.harness import run
from voipbench.harness.planning.catalogue import select_tests

STEADY = {"buffer": "fixed", "depth_ms": 60}

on_each_bench = pytest.mark.usefixtures("each_bench")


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
@on_each_bench
def test_the_delay_is_send_plus_network_plus_receive(codec, lag_ms):
    a, b = STEADY | {"send_delay_ms": 33}, STEADY | {"send_delay_ms": 51, "output_delay_ms": 17}
    found = between("QoS_Voice_el_04", a, b, codec, profile=profile([430]))
    delays_ms = [found[path]["end_to_end_delay_ms"] - lag_ms for path in ("A to B", "B to A")]
    assert delays_ms == approx([33 + 430 + 77, 51 + 430 + 60], abs=0.2)


@on_each_bench
def test_delay_over_time_follows_a_step_in_the_network():
    found = between("QoS_Voice_ac_el_12", {}, {}, sentences=4, profile=profile([20] * 400 + [520] * 1000))
    delays_ms = found["A to B"]["end_to_end_delays_ms"]
    assert delays_ms[:12] == approx([80] * 12, abs=0.1) and delays_ms[-4:] == approx([540] * 4, abs=21)


@on_each_bench
def test_overall_loudness_and_the_response_follow_both_terminals():
    flat = between("QoS_Voice_ac_03", {}, {})
    louder = between("QoS_Voice_ac_03", {"send_gain_db": -4}, {"receive_gain_db": -2.5, "send_gain_db": 3})
    assert [louder[path]["olr_db"] - flat[path]["olr_db"] for path in flat] == approx([6.5, -3], abs=0.1)
    assert between("QoS_Voice_el_03", {"send_gain_db": -4}, {"receive_gain_db": 1})["A to B"]["jlr_db"] == approx(
        3, abs=0.1
    )
    found = between("QoS_Voice_ac_02", {"send_low_hz": 250}, {"receive_high_hz": 3000}, sentences=4)["A to B"]
    assert found["gains_db"][1:-3] == approx(butterworth_db(found["frequencies_hz"][1:-3], 250, 3000), abs=0.2)


@on_each_bench
def test_through_a_transparent_terminal_the_ratings_are_those_against_the_reference_client():
    gains = PLAIN | {"send_gain_db": -3, "receive_gain_db": -8}
    alone = results("ts26132:8.2.2.1", "ts26132:8.2.2.2", **gains)
    sent, received = (between(f"QoS_Voice_{kind}_03", gains, {}, sentences=4) for kind in ("ac_el", "el_ac"))
    assert sent["A to B"]["slr_db"] == approx(alone[0].values["slr_db"], abs=0.1)
    assert received["B to A"]["rlr_db"] == approx(alone[1].values["rlr_db"], abs=0.1)


def test_echo_is_read_at_the_talkers_ear_past_their_sidetone(each_bench):
    options = {"far_device": sim(**PLAIN | {"echo_loss_db": 35, "sidetone_loss_db": 10})}
    weak, strong = results("ts103189:QoS_Voice_ac_05", sentences=2, options=options, **PLAIN | {"echo_loss_db": 50})
    name = "overall_echo_loss_db"
    assert (strong.path, strong.values[name]) == ("echo of B", approx(35, abs=0.5))
    if each_bench == "perfect":
        assert weak.values[name] == approx(50, abs=0.5)
    else:
        least_db, most_db = weak.bounds[name]
        assert 47 < least_db < 50 < most_db < 53 and "the room's" in weak.reasons[name]
    in_double_talk = between("QoS_Voice_ac_10", {"echo_loss_db": 20}, {"echo_loss_db": 90, "sidetone_loss_db": 10})
    assert in_double_talk["echo of A"]["double_talk_echo_loss_db"] == approx(20, abs=0.5)


@pytest.mark.parametrize(("test", "name", "path"), [("08", "", "A to B"), ("09", "receive_", "B to A")])
@on_each_bench
def test_overlapping_bursts_read_the_loss_in_double_talk(test, name, path):
    switch = {f"{name}double_talk_loss_db": 7, f"{name}suppressor_db": 7, "echo_loss_db": 90}
    found = results(f"ts103189:QoS_Voice_ac_el_{test}", **PLAIN | switch, options={"far_device": "sim:preset=digital"})
    assert [(each.path, each.values["duplex_category"]) for each in found] == [(path, 2.2)]
    assert found[0].values["double_talk_loss_db"] == approx(7, abs=0.3)


@pytest.mark.long
def test_a_loss_in_double_talk_that_a_loud_room_fills_in_is_given_as_bounds():
    device = PLAIN | {"double_talk_loss_db": 14, "suppressor_db": 14, "echo_loss_db": 90, "room_noise_dba": 65}
    (found,) = results("ts103189:QoS_Voice_ac_el_08", **device, options={"far_device": "sim:preset=digital"})
    assert found.values["double_talk_loss_db"] is None and 9 < found.bounds["double_talk_loss_db"][0] < 14


def test_noise_that_is_switched_by_far_end_speech_varies_by_that_much(each_bench):
    found = results("ts103189:QoS_Voice_ac_el_13", **PLAIN | {"suppressor_db": 12, "echo_loss_db": 90})
    if each_bench == "perfect":
        assert [each.values["noise_variation_db"] for each in found] == approx([12, 12], abs=0.2)
    else:
        for each in found:
            least_db, most_db = each.bounds["noise_variation_db"]
            assert 11 < least_db < 12 < most_db < 14 and "noise in the room" in each.reasons["noise_variation_db"]


@on_each_bench
def test_quality_is_scored_each_way_and_over_both():
    found = between("QoS_Voice_el_01", {"send_noise_db": -25}, {}, sentences=8)
    there, back = (found[path] for path in ("A to B", "B to A"))
    assert len(there["pair_scores"]) == 8 and there["mos"] < back["mos"] - 0.5 and back["stability_percent"] == 100
    assert found["both ways"]["mos"] == approx((there["mos"] + back["mos"]) / 2, abs=0.001)


@pytest.mark.long
@on_each_bench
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
@on_each_bench
def test_set_up_takes_the_answer_and_a_round_trip_and_a_lost_invite_is_repeated(delays_ms, expected_ms):
    found = between("QoS_Voice_func_01", {"answer_delay_ms": 900}, {"answer_delay_ms": 300}, profile=profile(delays_ms))
    assert [found[path]["setup_time_ms"] for path in ("A to B", "B to A")] == approx([expected_ms, expected_ms + 600])


@on_each_bench
def test_a_gateway_narrows_the_band_and_adds_its_delay():
    direct, through = (between("QoS_Voice_el_01", {}, {}, "g722", far_codec=codec) for codec in ("g722", "pcma"))
    for path in ("A to B", "B to A"):
        assert through[path]["end_to_end_delay_ms"] - direct[path]["end_to_end_delay_ms"] == approx(40, abs=0.2)
        assert 2.5 < through[path]["mos"] < direct[path]["mos"] - 0.2
    found = between("QoS_Voice_el_02", {}, {}, far_codec="pcma", sentences=4)["A to B"]
    hz, gains_db = np.array([found["frequencies_hz"], found["gains_db"]])
    assert np.abs(gains_db[(hz > 150) & (hz < 3400)]).max() < 0.2 and gains_db[hz > 4500].max() < -30


@on_each_bench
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
@on_each_bench
def test_the_qualification_fails_a_gain_and_what_only_talking_both_ways_shows(fault, failed):
    (found,) = results("ts103189:QoS_Voice_el_qualification", sentences=12, **fault)
    assert [name for name, verdict in verdicts(found).items() if verdict != "pass"] == failed
    assert len(found.values["pair_scores"] + found.values["send_pair_scores"]) == 16


@on_each_bench
def test_echo_that_comes_and_goes_fails_its_limit():
    good, bad = (results("ts103189:QoS_Voice_ac_el_06", **fault)[0] for fault in ({}, {"canceller_db": 0}))
    assert (good.verdict, bad.verdict) == ("pass", "fail")


@pytest.mark.long
def test_an_ears_signal_is_scored_with_its_correction_or_says_that_it_has_none():
    benches = {}, {"ear": "head"}, {"ear": "head", "curves": "missing"}
    flat, head, bare = (results("ts103189:QoS_Voice_el_ac_01", sentences=2, **bench)[0] for bench in benches)
    assert head.values["mos"] == approx(flat.values["mos"], abs=0.05)
    assert ["no diffuse_field correction" in str(each.caveats) for each in (head, bare)] == [False, True]


@pytest.mark.long
def test_a_score_that_a_loud_room_has_lowered_gives_way_to_bounds_that_hold_the_quiet_one():
    quiet, loud = (results("ts103189:QoS_Voice_ac_01", sentences=2, **room)[0] for room in ({}, {"room_noise_dba": 45}))
    assert loud.values["mos"] is None and "the room's own noise costs" in loud.reasons["mos"]
    assert loud.bounds["mos"][0] < quiet.values["mos"] <= loud.bounds["mos"][1]


@pytest.mark.long
@pytest.mark.parametrize("test", ["el_01", "el_qualification"])
def test_a_scorer_of_the_users_gets_the_same_sentences_with_no_band_limit(test):
    """Its score is 3 if the reference has sound above 5 kHz, plus its likeness to the recording."""
    Path("scorer.py").write_text(
        "import sys, numpy as np, soundfile\n"
        "clean, heard = (soundfile.read(path)[0] for path in sys.argv[1:3])\n"
        "powers = np.abs(np.fft.rfft(clean)) ** 2\n"
        "is_wide = len(clean) == 8 * 48000 and powers[8 * 5000 :].sum() > 1e-4 * powers.sum()\n"
        "print(1 + 2 * is_wide + abs(np.corrcoef(clean, heard)[0, 1]))\n"
    )
    options = {"scorer": f"polqa:{sys.executable} scorer.py {{reference}} {{degraded}}"}
    found = results(f"ts103189:QoS_Voice_{test}", codec="pcmu", sentences=4, options=options, **PLAIN)[0]
    assert min(found.values["pair_scores"] + found.values.get("send_pair_scores", [])) > 3.7


def test_the_quality_tests_speech_has_its_level_over_the_whole_sequence():
    (call,) = run("ts103189:QoS_Voice_el_ac_01", codec="l16", sentences=2, jobs=1).calls()
    speech = call.recordings["network_in"][48000:][: 8 * 48000]
    assert 10 * np.log10(np.sum(speech**2) / (8 * 48000)) == approx(-16 - 6.15, abs=0.1)


@pytest.mark.parametrize("test", ["06", rig.long("07"), rig.long("13")])
def test_the_named_sentences_are_the_second_mans_first_and_the_first_womans_second(test):
    """Each sentence of the four files is a tone of its own."""
    Path("speech").mkdir()
    times_s = np.arange(8 * 48000) / 48000
    for name, first_hz in {"f1": 400, "f2": 800, "m1": 1200, "m2": 1600}.items():
        is_spoken = (np.abs(times_s - 1.8) < 1.25) | (np.abs(times_s - 5.75) < 1.55)
        tones = np.sin(2 * np.pi * np.where(times_s < 4, first_hz, first_hz + 200) * times_s)
        soundfile.write(f"speech/P501_C_english_{name}_FB_48k.wav", 0.05 * tones * is_spoken, 48000)
    made = run(f"ts103189:QoS_Voice_ac_el_{test}", codec="l16", speech="speech", sentences=2, jobs=1)
    played = made.calls()[-1].recordings["network_in"]
    blocks = np.abs(np.fft.rfft(played[: len(played) // 2400 * 2400].reshape(-1, 2400))) ** 2
    tones = blocks[blocks.max(axis=1) > 0.99 * blocks.sum(axis=1) + 1]
    spoken = [(20 * line, len(list(same))) for line, same in groupby(tones.argmax(axis=1).tolist())]
    assert spoken[-2:] == [(1600, approx(50, abs=1)), (600, approx(62, abs=1))]


@pytest.mark.parametrize(
    ("test", "limit"),
    [
        ("QoS_Voice_func_01", "setup_time_ms<=4000"),
        rig.long("QoS_Voice_np_01", "network_delay_ms<=100"),
        rig.long("QoS_Video_func_01", "access_time_ms<=1000"),
    ],
)
def test_what_measures_our_own_network_or_player_says_so_and_earns_no_pass(test, limit):
    found = results(f"ts103189:{test}", sentences=2, options={"limit": limit, "calls": 1})[0]
    (check,) = [check for check in found.checks if limit.startswith(check.name)]
    assert (found.verdict, check.verdict) == ("measured", "skipped") and check.margin > 0
    assert "voipbench" in check.reason and check.reason in found.caveats


def test_terminals_of_other_kinds_swap_roles_or_are_skipped():
    options = {"far_device": "sim:preset=handset", "calls": 1}
    swapped, skipped = results(
        "ts103189:QoS_Voice_ac_el_04", "ts103189:QoS_Voice_el_04", preset="digital", options=options
    )
    assert swapped.path == "B to A" and "handset" in skipped.skipped_reason
    alone = voipbench_json("run", "ts103189:QoS_Voice_func_01", "--device", "rtp:127.0.0.1:9", status=3)["results"]
    assert [each["reason"] for each in alone] == ["it needs a second terminal: give --far-device"]
    assert "None of these tests takes --far-device" in refusal("run", "skew", "--far-device", "sim")
