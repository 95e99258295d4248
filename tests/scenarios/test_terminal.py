"""Each measurement of TS 26.132 reads back what was set on `sim`. L16 keeps the codec out of the figures."""

import json
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import rig
import soundfile
from plans import PLAIN, butterworth_db, plain, result, results, verdicts
from pytest import approx

BANDS = {7: "l16:128", 8: "l16:256", 9: "l16:512", 10: "l16:768"}
# -16 dBm0 is -18.22 dBV, and the sim turns it into -4.7 dBPa and back.
DBPA_PER_V = 13.52


@pytest.mark.parametrize("clause", BANDS)
def test_junction_ratings_are_the_losses(clause):
    gains = PLAIN | {"send_gain_db": -7, "receive_gain_db": 2.5}
    send, receive = results(f"ts26132:{clause}.2.6", codec=BANDS[clause], **gains)
    left_out_db = 0.31 * (clause == 7)  # narrowband sums the wideband weights from 200 Hz only
    assert (send.values["sjlr_db"], receive.values["rjlr_db"]) == approx((7 + left_out_db, left_out_db - 2.5), abs=0.1)
    assert send.indicative and any("stands in" in caveat for caveat in send.caveats)


@pytest.mark.parametrize(("clause", "eight_db_dbpa_per_v"), [(7, 2.1), (8, 0.9)])
def test_the_receiving_rating_is_that_of_the_standards_ideal_headset(clause, eight_db_dbpa_per_v):
    """Clauses 7.5.3a and 8.5.3a give the flat sensitivity whose RLR is 8 dB."""
    found = plain(f"ts26132:{clause}.2.2.2", codec=BANDS[clause], receive_gain_db=eight_db_dbpa_per_v - DBPA_PER_V)
    assert found.values["rlr_db"] == approx(8, abs=0.1)


def test_hands_free_ratings_differ_from_the_handsets_by_the_gain_and_14_db():
    at_the_ear, hands_free = (
        results(f"ts26132:8.2.{kind}.1", f"ts26132:8.2.{kind}.2", **PLAIN | gains)
        for kind, gains in ((5, {}), (3, {"send_gain_db": -5, "receive_gain_db": -20}))
    )
    assert hands_free[0].values["slr_db"] - at_the_ear[0].values["slr_db"] == approx(5, abs=0.1)
    assert hands_free[1].values["rlr_db"] - at_the_ear[1].values["rlr_db"] == approx(20 - 14, abs=0.1)


def test_the_rating_in_noise_shows_the_boost_and_not_the_noise():
    quiet = plain("ts26132:8.2.2.2").values["rlr_db"]
    noisy = plain("ts26132:8.2.2.3", max_volume_db=6, noise_boost_db=4).values
    assert noisy["rlr_db"] == approx(quiet - 6 - 4, abs=0.1) and noisy["noise_cancelled_db"] > 30


@pytest.mark.parametrize(("clause", "top_hz"), [(7, 3400), (8, 7000), (9, 14000), (10, 16000)])
def test_a_filters_response_is_read_from_speech(clause, top_hz):
    filters = {"send_low_hz": 250, "send_high_hz": 3000, "receive_low_hz": 180, "receive_high_hz": 5000}
    send, receive = results(f"ts26132:{clause}.4.1", f"ts26132:{clause}.4.2", codec=BANDS[clause], **PLAIN | filters)
    for found, corners, offset_db in ((send, (250, 3000), -DBPA_PER_V), (receive, (180, 5000), DBPA_PER_V)):
        hz, gains_db = (np.array(found.values[name], float) for name in ("frequencies_hz", "gains_db"))
        inside = (hz > 100) & (hz <= top_hz)
        assert gains_db[inside] == approx(butterworth_db(hz[inside], *corners) + offset_db, abs=0.2)
        assert ("third_octave_gains_db" in found.values) == (clause > 8)


def test_idle_noise_reads_a_hum_through_its_weighting():
    """At 1 kHz the A-weighting is 0 dB, and the psophometric one +1 dB."""
    hum = {"hum_db": -50, "hum_hz": 1003}
    send, receive = results("ts26132:8.3.1", "ts26132:8.3.2", **PLAIN | hum)
    assert (send.values["noise_dbm0"], send.values["noise_peak_dbm0"]) == approx((-66, -66), abs=0.1)
    assert (receive.values["noise_dbpa"], receive.values["noise_peak_hz"]) == (
        approx(-54.7, abs=0.1),
        approx(1000, abs=6),
    )
    assert plain("ts26132:7.3.1", codec="l16:128", **hum).values["noise_dbm0"] == approx(-65, abs=0.1)
    assert plain("ts26132:8.3.4", **hum).values["noise_dbv"] == approx(-89, abs=0.1)


def test_sidetone_masking_follows_the_loss():
    paths = {"direct_sound_loss_db": "none"}
    nominal, maximum = results("ts26132:8.5.1", **PLAIN | paths | {"sidetone_loss_db": 12})
    weaker = results("ts26132:8.5.1", **PLAIN | paths | {"sidetone_loss_db": 21})[0]
    assert weaker.values["stmr_db"] - nominal.values["stmr_db"] == approx(9, abs=0.1)
    assert maximum.values["stmr_db"] == approx(nominal.values["stmr_db"], abs=0.1)  # the volume leaves it alone


@pytest.mark.parametrize(("preset", "expected_ms"), [("handset", 3.75 - 0.5), ("electrical", 3.75)])
def test_sidetone_delay_counts_from_the_direct_sound_where_there_is_one(preset, expected_ms):
    found = result("ts26132:8.5.4", preset=preset, sidetone_delay_ms=3.75)
    assert found.values["sidetone_delay_ms"] == approx(expected_ms, abs=0.1)


def test_with_no_sidetone_there_is_no_delay():
    found = result("ts26132:8.5.4", sidetone_loss_db="none")
    assert found.values["sidetone_delay_ms"] is None and "only one peak" in found.reasons["sidetone_delay_ms"]


def test_stability_loss_is_that_of_the_loop_on_the_surface():
    found = plain("ts26132:8.6", echo_loss_db=40, surface_gain_db=15, max_volume_db=6)
    assert found.values["stability_loss_db"] == approx(40 - 15 - 6, abs=0.5)


@pytest.mark.parametrize("clause", [7, 8])
def test_echo_loss_adds_up_the_path_the_volume_and_the_canceller(clause):
    found = plain(f"ts26132:{clause}.7.3", codec=BANDS[clause], echo_loss_db=30, max_volume_db=6, canceller_db=20)
    assert found.values["echo_loss_db"] == approx(30 - 6 + 20, abs=0.5)


def test_an_electrical_interface_gets_the_benchs_echo_path():
    assert plain("ts26132:8.7.5", canceller_db=12, crosstalk_loss_db="none").values["echo_loss_db"] == approx(
        42, abs=0.5
    )


@pytest.mark.parametrize(("test", "way", "nominal_db"), [("8.1", "send", -4.7), ("8.2", "receive", -16)])
def test_distortion_is_the_second_harmonic_at_each_level(test, way, nominal_db):
    """The harmonic of 1020 Hz is weighted by -3.1 dB, and grows by 1 dB against the tone with each dB of that."""
    values = results(f"ts26132:8.{test}", **PLAIN | {f"{way}_distortion_percent": 2})[0].values
    levels_db, ratios_db = np.array(values["tone_levels_db"]), np.array(values["sdr_by_level_db"])
    inside = np.abs(levels_db - nominal_db) < 11
    assert ratios_db[inside] == approx(33.98 + 3.1 - (levels_db[inside] - nominal_db), abs=0.5)


def test_delays_are_the_sims_and_add_up():
    delays = {"buffer": "fixed", "depth_ms": 70, "send_delay_ms": 45, "options": {"calls": 2}}
    send, receive, both = results("ts26132:8.10.1", "ts26132:8.10.2", "ts26132:8.10.3", **delays)
    assert (send.values["send_delay_ms"], receive.values["receive_delay_ms"]) == approx((45, 70), abs=0.1)
    assert both.values["round_trip_ms"] == approx(115, abs=0.1)


@pytest.mark.parametrize(("loss_db", "category"), [rig.long(0, 0), (9, 1), rig.long(30, 4)])
def test_a_loss_in_double_talk_lands_in_its_category(loss_db, category):
    """The categories are A1 (full duplex), A2 (a loss of 4 to 15 dB), and B to D (clipped, by duration)."""
    values = results("ts26132:8.11", **PLAIN | {"echo_loss_db": 80, "double_talk_loss_db": loss_db})[0].values
    assert np.argmax(values["double_talk_2_percent"]) == category and max(values["double_talk_2_percent"]) > 70
    if category == 1:
        assert values["double_talk_2_levels_db"][1] == approx(-6.25, abs=0.3)  # the Annex averages -4 dB to the depth


NOISE_PLAN = """
[[test]]
id = "noise"
procedure = "ambient-noise"
terminals = ["handset"]
parameters = { noises = [["Fan", "car", 60]], n_mos_line = [2, -1] }
"""


def test_noise_reduction_is_read_and_the_licensed_scores_are_absent():
    Path("plan.toml").write_text(NOISE_PLAN)
    soundfile.write("fan.wav", np.random.default_rng(0).normal(0, 0.1, 96000), 16000)
    off, on = (plain("plan.toml", noise_reduction_db=cut_db, options={"noise": "."}) for cut_db in (0, 8))
    assert (off.values["noise_reduction_db"], on.values["noise_reduction_db"]) == approx((0, 8), abs=0.5)
    assert on.values["s_mos"] is None and "--noise-scorer" in on.reasons["s_mos"] and on.verdict == "measured"


def test_the_users_scorer_gets_the_three_signals_with_the_users_noise_at_its_level():
    Path("plan.toml").write_text(NOISE_PLAN)
    Path("noises").mkdir()
    soundfile.write("noises/fan 1.wav", 0.1 * np.sin(2 * np.pi * 1000 * np.arange(96_960) / 48000), 48000)
    Path("score.py").write_text(
        "import json, sys, numpy, soundfile\n"
        "clean, unprocessed, processed = (soundfile.read(path)[0] for path in sys.argv[1:4])\n"
        "levels = [10 * numpy.log10(numpy.var(unprocessed - clean)), len(processed), sys.argv[4]]\n"
        "json.dump(levels, open('seen.json', 'w'))\n"
        "print('4.1 2.5 3.3')"
    )
    command = shlex.join([sys.executable, "score.py", "{clean}", "{unprocessed}", "{processed}", "{band}"])
    found = plain("plan.toml", options={"noise": "noises", "noise_scorer": command})
    assert [found.values[name] for name in ("s_mos", "n_mos", "g_mos")] == approx([4.1, 4.0, 3.3])
    # 60 dB(A) is -34 dBPa, and full scale is +30 dBPa.
    assert json.loads(Path("seen.json").read_text()) == [approx(-64, abs=0.1), 4 * 48000, "wideband"]
    assert not any("generated noise" in caveat for caveat in found.caveats)


@pytest.mark.parametrize("stops", [True, False])
def test_a_phone_that_goes_on_enhancing_is_not_transparent(stops):
    noise, echo = results("ts26132:G.2.wideband", "ts26132:G.3.wideband", stops_enhancing=stops, send_gain_db=-3)
    assert noise.checks[0].verdict == echo.checks[0].verdict == ("met" if stops else "missed")
    assert noise.values["attenuation_range_db"] == approx(0 if stops else 10, abs=0.5)
    loss_db = echo.values["corrected_echo_loss_db"]
    assert loss_db == approx(20, abs=0.5) if stops else loss_db > 45


def test_the_ear_position_and_the_volume_are_found():
    """At the maximum the sim has an RLR of -7.1 dB where it fits best, and of -1 dB after two steps and a shift."""
    values = result("ts26132:H.wideband", sentences=2, ear_z_mm=10, max_volume_db=9, volume_step_db=4.5).values
    rlrs_db = np.reshape(values["trial_rlrs_db"], (-1, 5))
    assert np.all(rlrs_db.argmin(axis=1) == 2)  # S2 is Ze = +10 mm
    assert np.diff(rlrs_db, axis=0) == approx(4.5, abs=0.1)
    assert -1 <= values["rlr_db"] <= 5 and values["rlr_db"] == rlrs_db[values["volume_steps_down"], values["ear_shift"]]


LIMITS = [
    ("8.2.2.1", "slr_db", [{"send_gain_db": 4}, {"send_gain_db": -5}]),
    ("8.2.2.2", "rlr_db", [{"receive_gain_db": -2}, {"receive_gain_db": -10}]),
    ("7.3.1", "noise_dbm0", [{"send_noise_db": -40}]),
    ("8.3.2", "noise_dbpa", [{"receive_noise_db": -45}]),
    ("8.4.5", "mask_margin_db", [{"send_low_hz": 600}]),
    ("8.4.6", "mask_margin_db", [{"receive_high_hz": 1500}]),
    ("9.5.1", "stmr_db", [{"sidetone_loss_db": 8}]),
    ("9.5.4", "sidetone_delay_ms", [{"sidetone_delay_ms": 6}]),
    ("8.6", "stability_loss_db", [{"canceller_db": 0, "suppressor_db": 0, "echo_loss_db": 22}]),
    ("8.7.2", "echo_loss_db", [{"canceller_db": 20, "suppressor_db": 10}]),
    ("8.7.3", "echo_loss_db", [{"canceller_db": 5}]),
    ("8.8.1", "sdr_margin_db", [{"send_distortion_percent": 3}]),
    ("8.8.2", "sdr_margin_db", [{"receive_distortion_percent": 2}]),
    *((f"{clause}.10.3", "round_trip_ms", [{"output_delay_ms": 150}]) for clause in BANDS),
    ("8.10.5", "skew_ppm", [{"skew_ppm": 70}, {"skew_ppm": -70}]),
]


@pytest.mark.parametrize(("test", "name", "faults"), LIMITS, ids=[row[0] for row in LIMITS])
def test_each_limit_passes_the_preset_and_fails_a_fault(test, name, faults):
    options = {"codec": BANDS[int(test.partition(".")[0])], "options": {"calls": 1}}
    found = [results(f"ts26132:{test}", **options, **fault)[0] for fault in ({}, *faults)]
    good, bad = ("met", "missed") if test in ("8.6", "8.10.5") else ("pass", "fail")
    assert [verdicts(each)[name] for each in found] == [good, *[bad] * len(faults)]
    margins = [next(check.margin for check in each.checks if check.name == name) for each in found]
    assert margins[0] > 0 > max(margins[1:])


def test_a_faint_sidetone_and_noise_at_the_lowest_levels_only_miss_advice():
    noise = results("ts26132:8.8.2", receive_noise_db=-45)[0]
    for found in (results("ts26132:9.5.1", codec=BANDS[9], sidetone_loss_db=28)[0], noise):
        assert (found.verdict, [check.verdict for check in found.checks]) == ("pass", ["pass", "missed"])
    assert noise.values["sdr_margin_db"] == noise.checks[0].margin > 0


def test_an_echo_of_the_phones_own_misses_annex_g():
    (found,) = results("ts26132:G.3.wideband", echo_loss_db=10)
    assert found.checks[0].verdict == "missed" and found.values["corrected_echo_loss_db"] < 18


@pytest.mark.parametrize("clause", [rig.long(7), 8, rig.long(9), rig.long(10)])
def test_each_limit_under_jitter_passes_the_sim_and_fails_a_fault(clause):
    """The limits go by a profile's name. These lose no packet, since Annex E's loss alone can cost L16 over 0.3."""
    options = {"calls": 1, "profile": [f"dly_profile_{cycle_ms}msDRX_10pct_BLER_e2e.dat" for cycle_ms in (20, 40)]}
    for name in options["profile"]:
        Path(name).write_text("0\n0\n30\n")

    def judged(**fault):
        found = results(f"ts26132:{clause}.10.4", codec=BANDS[clause], options=options, **fault)
        return {(each.condition, name): verdict for each in found for name, verdict in verdicts(each).items()}

    good = judged()
    if clause == 10:  # fullband has no limit on quality
        assert [good.pop(key) for key in list(good) if key[1] == "quality_loss"] == ["skipped"] * 2
    late, shallow, dead = judged(output_delay_ms=200), judged(buffer="fixed", depth_ms=0), judged(wiring="open")
    faulty = {"total_delay_ms": late, "quality_loss": shallow, "missing_sentences": dead}
    assert set(good.values()) == {"pass"} and len(good) == (6 if clause == 10 else 8)
    assert {key: faulty[key[1]][key] for key in good} == dict.fromkeys(good, "fail")
