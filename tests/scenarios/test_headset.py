"""Each test of TR 26.954 sees a fault of `sim` in the right figure."""

import json
import statistics
from pathlib import Path

import pytest
import rig
from command_line import voipbench, voipbench_json
from plans import PLAIN, result, results, verdicts
from pytest import approx

INTERVAL_MS = 1.4
LOSSY = "dly_profile_40msDRX_22pct_BLER_e2e"

on_each_bench = pytest.mark.usefixtures("each_bench")


def by_condition(test, **parameters):
    return {found.condition: found for found in results(f"tr26954:{test}", **{"codec": "g722"} | parameters)}


@pytest.mark.parametrize(
    ("fault", "failing"),
    [
        ({}, set()),
        ({"wiring": "open"}, {"dead_directions"}),
        ({"wiring": "swapped"}, {"dead_directions", "swapped_channels"}),
        ({"send_gain_db": 20}, {"clipped_percent"}),
        ({"hum_db": -30, "hum_hz": 120}, {"hum_db"}),  # apart from the hum that the unkind bench adds to the line
        ({"crosstalk_loss_db": 20}, {"crosstalk_loss_db"}),
    ],
)
@on_each_bench
def test_the_wiring_check_names_the_fault(fault, failing):
    found = result("tr26954:4", **{"crosstalk_loss_db": 70} | fault)
    assert {name for name, verdict in verdicts(found).items() if verdict == "fail"} == failing
    for name in failing & {"hum_db", "crosstalk_loss_db"}:
        assert found.values[name] == approx(fault[name], abs=0.5)


@on_each_bench
@pytest.mark.parametrize(("send_gain_db", "loss_db", "verdict"), [(-15, 28, "fail"), rig.long(8, 38, "pass")])
def test_the_phones_send_gain_is_not_the_wirings(send_gain_db, loss_db, verdict):
    found = result("tr26954:4", send_gain_db=send_gain_db, crosstalk_loss_db=loss_db)
    assert found.values["crosstalk_loss_db"] == approx(loss_db, abs=0.5)
    assert verdicts(found)["crosstalk_loss_db"] == verdict


@pytest.mark.long
def test_hum_that_the_send_line_picks_up_reads_alike_at_any_send_gain():
    quiet, loud = (result("tr26954:4", room_hum_dba=50, send_gain_db=gain_db).values for gain_db in (0, 8))
    assert loud["hum_db"] == approx(quiet["hum_db"], abs=0.5) and quiet["hum_db"] > -50


@pytest.mark.long
def test_a_soft_phones_own_noise_is_not_hum_on_the_line_but_hum_still_is():
    soft, humming = (result("tr26954:4", send_gain_db=-40, **room) for room in ({}, {"room_hum_dba": 50}))
    assert (verdicts(soft)["hum_db"], verdicts(humming)["hum_db"]) == ("invalid", "fail")


@pytest.mark.long
def test_a_loss_that_noise_at_the_ear_hides_cannot_pass():
    device = {"preset": "headset", "buffer": "fixed", "depth_ms": 60}
    silent, noisy = (by_condition("5.4", **device, room_noise_dba=dba)[LOSSY] for dba in ("none", 55))
    assert noisy.values["quality_loss"] < silent.values["quality_loss"] - 0.2
    assert "quality_loss" in noisy.doubts and not silent.doubts


def test_crosstalk_under_the_noise_is_a_bound_and_no_fault_of_the_wiring():
    found = result("tr26954:4", send_noise_db=-15, crosstalk_loss_db=70)
    assert found.values["crosstalk_loss_db"] is None and 15 < found.bounds["crosstalk_loss_db"][0] < 35
    assert verdicts(found)["crosstalk_loss_db"] == "invalid"


def test_a_wiring_fault_stops_the_plan_and_the_set_up_is_on_record():
    Path("bench.toml").write_text("[setup]\nload_ohm = 16\n")
    wiring, delay = results("tr26954:4", "tr26954:5.1", wiring="open", options={"bench": "bench.toml"})
    assert (delay.verdict, delay.reason) == ("skipped", "tr26954:4 failed")
    assert wiring.settings.items() >= {"load_ohm": "16", "enhancement": "off", "level in sending": "-60 dBV"}.items()
    assert any("load_ohm is 16" in note for note in wiring.notes)


@on_each_bench
def test_the_echo_method_passes_over_strong_crosstalk_and_sidetone():
    paths = {"crosstalk_loss_db": 12, "sidetone_loss_db": 3, "sidetone_delay_ms": 30}
    delays = {"buffer": "fixed", "depth_ms": 60, "send_delay_ms": 40, "call_variation_ms": 10}
    values = result("tr26954:5.1", options={"calls": 5}, **paths, **delays).values
    assert 100 < values["mean_round_trip_ms"] < values["round_trip_ms"] < 110
    # Student's t for 95 % and five calls is 2.776.
    interval_ms = 2.776 * statistics.stdev(values["round_trips_ms"]) / 5**0.5
    assert values["mean_round_trip_interval_ms"] == approx(interval_ms, abs=0.01) and interval_ms > 0.5


@pytest.mark.parametrize(("test", "way"), [("5.3", "send"), ("5.4", "receive")])
@on_each_bench
def test_noise_lowers_the_score_of_its_own_direction_and_the_mean_is_the_true_one(test, way):
    other = "send" if way == "receive" else "receive"
    clean, noisy = (by_condition(test, sentences=6, **{f"{side}_noise_db": -20}) for side in (other, way))
    assert clean["reference"].values["mos"] - noisy["reference"].values["mos"] > 0.5
    reference, impaired = (found.values for found in clean.values())
    assert impaired["mos"] == approx(sum(impaired["pair_scores"][1:]) / 2, abs=0.001)
    assert impaired["quality_loss"] == approx(reference["mos"] - impaired["mos"], abs=0.001)


@on_each_bench
@pytest.mark.parametrize(("test", "condition", "prefix"), [("5.3", LOSSY, ""), rig.long("6.9", "upload", "send_")])
def test_a_transparent_phone_loses_nothing_in_sending(test, condition, prefix):
    found = by_condition(test, codec="pcmu", **PLAIN)[condition]
    assert found.values[f"{prefix}quality_loss"] == approx(0, abs=0.05)
    assert any("none was lost" in note for note in found.notes)


@pytest.mark.long
def test_a_stored_call_in_which_we_lost_the_phones_packets_says_so():
    results("tr26954:5.3", codec="pcmu", sentences=2, options={"out": "out"})
    (path,) = Path("out/calls").rglob("uplink.dat")
    path.write_text(path.read_text() + "-1\n")
    clean, lossy = voipbench_json("report", "out")["results"]
    assert ["our own silence" in str(each["caveats"]) for each in (clean, lossy)] == [False, True]


@on_each_bench
def test_the_delay_of_each_direction_is_the_phones_alone():
    delays = {"buffer": "fixed", "depth_ms": 60, "output_delay_ms": 17, "send_delay_ms": 33}
    values = by_condition("6.3", codec="l16", **PLAIN | delays)["reference"].values
    assert (values["mean_delay_ms"], values["send_mean_delay_ms"]) == approx((77, 33), abs=0.2)


@pytest.mark.long
@on_each_bench
def test_annex_es_profiles_are_measured_as_the_jitter_test_does_and_the_others_by_the_pair():
    device = {"codec": "g722", "call_variation_ms": 15, "options": {"profile": [LOSSY, "gaussian"], "calls": 3}}
    found, (_, jitter, _) = by_condition("6.2", **device), results("jitter", preset="electrical", **device)
    assert list(found) == ["reference", "gaussian", LOSSY] and "pair_delays_ms" in found["gaussian"].values
    for name in ("sentence_delays_ms", "ccva_ms", "delay_ms", "quality_loss"):
        assert found[LOSSY].values[name] == approx(jitter.values[name], abs=0.1)
    assert found[LOSSY].values.keys() >= found["gaussian"].values.keys()
    first, second, third, fourth = jitter.values["sentence_delays_ms"]
    assert found[LOSSY].values["pair_delays_ms"] == approx([(first + second) / 2, (third + fourth) / 2], abs=0.1)
    assert found[LOSSY].values["mean_delay_ms"] == approx((third + fourth) / 2, abs=0.1)


@pytest.mark.long
def test_the_reports_table_has_the_delay_under_annex_es_profiles():
    found = results("tr26954:6.2", codec="pcmu", options={"profile": LOSSY, "calls": 1, "out": "out"})[-1]
    table = Path("out/report.html").read_text().partition("95 % delay, ms")[2][:80]
    assert f"{found.values['delay_ms']:.1f}" in table


@pytest.mark.long
def test_the_terminals_table_shows_the_loss_over_a_handover():
    shown = voipbench("run", "tr26954:6.6", "--codec", "pcmu", "--sentences", 2).stdout
    assert "Handover" in shown.partition("─")[0] and "handover" in shown.partition("─")[0]


@on_each_bench
def test_fading_hurts_a_buffer_with_no_room_for_retransmissions():
    shallow, deep = (by_condition("6.1", buffer="fixed", depth_ms=depth_ms)["EPA5"] for depth_ms in (0, 40))
    assert shallow.values["quality_loss"] > deep.values["quality_loss"] + 0.3
    assert deep.emulated and "doppler_hz=5" in deep.settings["downlink model"]


@on_each_bench
def test_a_buffer_that_never_shrinks_keeps_the_delay_of_a_spike():
    Path("spike.dat").write_text("0\n" * 50 + "".join(f"{300 - 20 * n}\n" for n in range(15)) + "0\n" * 2000)
    options = {"sentences": 8, "options": {"profile": "spike.dat"}}
    stuck, usual = (by_condition("6.2", memory_s=memory_s, **options)["spike"].values for memory_s in (1000, 2))
    assert stuck["pair_delays_ms"][-1] > 280 and usual["pair_delays_ms"][-1] < 60


@on_each_bench
def test_a_lower_bit_rate_scores_lower_and_the_device_is_set_beside_its_codec():
    rig.codec("amr")
    low, high = (by_condition("6.3", codec=f"amr:{rate}")["reference"].values for rate in (4.75, 12.2))
    assert all(low[name] < high[name] - 0.2 for name in ("mos", "send_mos", "offline_mos"))
    faulty = by_condition("6.3", codec="amr:12.2", receive_noise_db=-20)["reference"].values
    assert faulty["offline_mos"] == high["offline_mos"]
    assert faulty["loss_from_offline"] > 0.4 > 0.1 > abs(high["loss_from_offline"])


@on_each_bench
def test_a_device_that_ignores_a_mode_request_gets_no_sending_score():
    rig.codec("amr")
    follows, ignores = (
        by_condition("6.4", codec="amr:12.2>amr:5.9", follows_requests=follows)["switch"] for follows in (True, False)
    )
    assert abs(follows.values["send_quality_loss"]) < 0.2 and ignores.values["mos"] == follows.values["mos"]
    assert ignores.values["send_mos"] is None and "sent amr:12200" in ignores.reasons["send_mos"]


@pytest.mark.parametrize(
    ("test", "condition", "codec", "fault"),
    [
        ("6.5", "change", "g722>pcmu", "codec_switch_ms"),
        ("6.6", "handover", "g722", "handover_mute_ms"),
        ("6.7", "SRVCC", "g722>pcmu", "handover_mute_ms"),
    ],
)
@on_each_bench
def test_a_mute_that_outlasts_the_pause_costs_the_first_pair_alone(test, condition, codec, fault):
    sound, slow = (by_condition(test, codec=codec, **{fault: mute_ms})[condition] for mute_ms in (0, 3500))
    for prefix in ("", "send_"):
        assert slow.values[f"{prefix}first_pair_loss"] > 1 > 0.3 > abs(sound.values[f"{prefix}first_pair_loss"])
        assert slow.values[f"{prefix}quality_loss"] == approx(sound.values[f"{prefix}quality_loss"], abs=0.1)
    assert slow.emulated == (test != "6.5")


@on_each_bench
def test_drx_costs_an_adaptive_buffer_delay_and_a_fixed_one_quality():
    adaptive, fixed = by_condition("6.8", depth_ms=0), by_condition("6.8", buffer="fixed", depth_ms=0)
    assert adaptive["DRX-40ms"].values["mean_delay_ms"] > adaptive["reference"].values["mean_delay_ms"] + 15
    assert fixed["DRX-40ms"].values["quality_loss"] > 1 > 0.3 > adaptive["DRX-40ms"].values["quality_loss"]
    assert "long_cycle_ms=80.0, short_cycle_ms=40.0" in fixed["DRX-80ms-short-40ms"].settings["downlink model"]


@on_each_bench
def test_a_transfer_hurts_only_its_own_direction_and_only_a_buffer_that_cannot_grow():
    adaptive, fixed = by_condition("6.9"), by_condition("6.9", max_depth_ms=30)
    assert fixed["download"].values["quality_loss"] > adaptive["download"].values["quality_loss"] + 0.5
    assert fixed["download"].values["send_quality_loss"] == approx(0, abs=0.05)
    assert fixed["upload"].values["quality_loss"] == approx(0, abs=0.05)


@pytest.mark.parametrize("noise_db", ["none", -20])
@on_each_bench
def test_the_interruption_is_the_mute_also_with_noise_in_it(noise_db):
    noise = {"send_noise_db": noise_db, "receive_noise_db": noise_db}
    found = by_condition("A", codec="l16", handover_mute_ms=310, buffer="fixed", depth_ms=100, **noise)
    for name in ("interruption_ms", "send_interruption_ms"):
        assert (found["reference"].values[name], found["handover"].values[name]) == approx(
            (0, 310), abs=3 * INTERVAL_MS
        )


@on_each_bench
def test_a_device_that_stays_mute_has_no_interruption_time():
    found = by_condition("A", codec="g722>pcmu", codec_switch_ms=60_000)["change"]
    assert found.values["interruption_ms"] is None and "did not come back" in found.reasons["interruption_ms"]


@pytest.mark.long
@pytest.mark.realtime
def test_a_radio_tester_is_driven_at_the_right_moments_and_no_model_stands_in():
    note = "sh -c 'echo $0 $1 $2 >> acted'"
    Path("bench.toml").write_text(
        f'[actions.fading]\ncommand = "{note} fading {{profile}} {{state}}"\n'
        f'[actions.handover]\ncommand = "{note} handover"\n[actions.before-call]\ncommand = "{note} call"\n'
    )
    options = {"bench": "bench.toml", "out": "out", "tolerance_ms": 100}
    found = results("tr26954:6.1", "tr26954:A", codec="g722", options=options)
    assert [each.emulated for each in found] == [False] * 7 + [True]  # the bench has no action srvcc
    assert found[1].settings["profile"] == "EPA5"
    faded = [
        line for profile in ("EPA5", "EVA70") for line in (f"fading {profile} on", "call", f"fading {profile} off")
    ]
    assert Path("acted").read_text().splitlines() == [
        "call",
        *faded,
        "call",
        "call",
        *["call", "handover"] * 2,
        *["call"] * 6,
    ]
    (call,) = Path("out/calls").glob("*A*/*receive-handover/call.json")
    times_s = [time_s for time_s, step in json.loads(call.read_text())["rig"]["steps"] if "handover" in step]
    assert 3 <= times_s[0] < 4


def test_a_scenario_whose_codecs_are_all_missing_runs_with_another(monkeypatch):
    monkeypatch.setenv("PATH", "")  # no EVS tools
    Path("plan.toml").write_text(
        '[[test]]\nid = "x"\nprocedure = "pairs"\ncodecs = ["evs:13.2"]\nfallback = ["pcmu"]\n'
        "parameters = { directions = ['receive'], reference_pairs = 2 }"
    )
    skipped, stand_in = voipbench_json("run", "plan.toml")["results"]
    assert skipped["verdict"] == "skipped" and "EVS" in skipped["reason"]
    assert "pcmu stands in for the standard's codec" in stand_in["caveats"] and stand_in["values"]["mos"] > 3


@pytest.mark.long
def test_a_pair_whose_packets_came_later_than_usual_has_that_much_more_sending_delay():
    before = results("tr26954:5.3", codec="pcmu", options={"out": "out"})[0].values["send_pair_delays_ms"]
    (path,) = Path("out/calls").rglob("*send-reference/call.json")
    stored = json.loads(path.read_text())
    usual_s = stored["rig"]["buffer_delay_s"]
    stored["rig"]["buffer_waits_s"] = [[0, usual_s], [8, usual_s - 0.03]]
    path.write_text(json.dumps(stored))
    after = voipbench_json("report", "out")["results"][0]["values"]["send_pair_delays_ms"]
    assert after == approx([before[0], before[1] + 30], abs=0.01)
