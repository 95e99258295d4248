"""Each measurement of TS 26.132 reads back what was set on `sim`. L16 keeps the codec out of the figures."""

from pathlib import Path

import numpy as np
import pytest
import rig
from plans import PLAIN, butterworth_db, plain, result, results
from pytest import approx

pytestmark = pytest.mark.usefixtures("each_bench")

BANDS = {7: "l16:128", 8: "l16:256", 9: "l16:512", 10: "l16:768"}
# -16 dBm0 is -18.22 dBV, and the sim turns it into -4.7 dBPa and back.
DBPA_PER_V = 13.52


def references(*tests, **parameters):
    """Leaves out the results at other volumes."""
    return [found for found in results(*tests, **parameters) if found.condition == "reference"]


def reference(test, **parameters):
    return references(test, **PLAIN | parameters)[0]


def assert_read_or_bounded(found, name, truth, tolerance, bench):
    """Only a room that is not silent may hide a value, and then its bounds hold the truth closely."""
    if found.values[name] is not None or bench == "perfect":
        assert found.values[name] == approx(truth, abs=tolerance)
    else:
        least, most = found.bounds[name]
        assert "room" in found.reasons[name] and truth - 4 < least <= truth + tolerance
        assert truth - tolerance <= most < truth + 4


@pytest.mark.parametrize("clause", BANDS)
def test_junction_ratings_are_the_losses(clause):
    gains = PLAIN | {"send_gain_db": -7, "receive_gain_db": 2.5}
    send, receive = references(f"ts26132:{clause}.2.6", codec=BANDS[clause], **gains)
    left_out_db = 0.31 * (clause == 7)  # narrowband sums the wideband weights from 200 Hz only
    assert (send.values["sjlr_db"], receive.values["rjlr_db"]) == approx((7 + left_out_db, left_out_db - 2.5), abs=0.1)
    assert send.indicative and any("stands in" in caveat for caveat in send.caveats)


@pytest.mark.parametrize(("clause", "eight_db_dbpa_per_v"), [(7, 2.1), (8, 0.9)])
def test_the_receiving_rating_is_that_of_the_standards_ideal_headset(clause, eight_db_dbpa_per_v):
    """Clauses 7.5.3a and 8.5.3a give the flat sensitivity whose RLR is 8 dB."""
    found = reference(f"ts26132:{clause}.2.2.2", codec=BANDS[clause], receive_gain_db=eight_db_dbpa_per_v - DBPA_PER_V)
    assert found.values["rlr_db"] == approx(8, abs=0.1)


def test_hands_free_ratings_differ_from_the_handsets_by_the_gain_and_14_db():
    at_the_ear, hands_free = (
        references(f"ts26132:8.2.{kind}.1", f"ts26132:8.2.{kind}.2", **PLAIN | gains)
        for kind, gains in ((5, {}), (3, {"send_gain_db": -5, "receive_gain_db": -20}))
    )
    assert hands_free[0].values["slr_db"] - at_the_ear[0].values["slr_db"] == approx(5, abs=0.1)
    assert hands_free[1].values["rlr_db"] - at_the_ear[1].values["rlr_db"] == approx(20 - 14, abs=0.1)


@pytest.mark.parametrize(("clause", "top_hz"), [(7, 3400), (8, 7000), (9, 14000), (10, 16000)])
def test_a_filters_response_is_read_from_speech(clause, top_hz):
    filters = {"send_low_hz": 250, "send_high_hz": 3000, "receive_low_hz": 180, "receive_high_hz": 5000}
    send, receive = results(f"ts26132:{clause}.4.1", f"ts26132:{clause}.4.2", codec=BANDS[clause], **PLAIN | filters)
    for found, corners, offset_db in ((send, (250, 3000), -DBPA_PER_V), (receive, (180, 5000), DBPA_PER_V)):
        hz, gains_db = (np.array(found.values[name], float) for name in ("frequencies_hz", "gains_db"))
        inside = (hz > 100) & (hz <= top_hz)
        assert gains_db[inside] == approx(butterworth_db(hz[inside], *corners) + offset_db, abs=0.2)
        assert ("third_octave_gains_db" in found.values) == (clause > 8)


def test_idle_noise_reads_a_hum_through_its_weighting(each_bench):
    """At 1 kHz the A-weighting is 0 dB, and the psophometric one +1 dB."""
    hum = {"hum_db": -50, "hum_hz": 1003}
    send, receive = references("ts26132:8.3.1", "ts26132:8.3.2", **PLAIN | hum)
    for found, name, truth in (
        (send, "noise_dbm0", -66),
        (send, "noise_peak_dbm0", -66),
        (receive, "noise_dbpa", -54.7),
        (reference("ts26132:7.3.1", codec="l16:128", **hum), "noise_dbm0", -65),
        (reference("ts26132:8.3.4", **hum), "noise_dbv", -89),
    ):
        assert_read_or_bounded(found, name, truth, 0.1, each_bench)
    assert receive.values["noise_peak_hz"] == approx(1000, abs=6)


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


def test_stability_loss_is_that_of_the_loop_on_the_surface(each_bench):
    found = plain("ts26132:8.6", echo_loss_db=40, surface_gain_db=15, max_volume_db=6)
    assert_read_or_bounded(found, "stability_loss_db", 40 - 15 - 6, 0.5, each_bench)


@pytest.mark.parametrize("clause", [7, 8])
def test_echo_loss_adds_up_the_path_the_volume_and_the_canceller(clause, each_bench):
    found = reference(f"ts26132:{clause}.7.3", codec=BANDS[clause], echo_loss_db=30, max_volume_db=6, canceller_db=20)
    assert_read_or_bounded(found, "echo_loss_db", 30 - 6 + 20, 0.5, each_bench)


def test_an_electrical_interface_gets_the_benchs_echo_path():
    found = reference("ts26132:8.7.5", canceller_db=12, crosstalk_loss_db="none")
    assert found.values["echo_loss_db"] == approx(42, abs=0.5)


@pytest.mark.parametrize(("test", "way", "nominal_db"), [("8.1", "send", -4.7), ("8.2", "receive", -16)])
def test_distortion_is_the_second_harmonic_at_each_level(test, way, nominal_db, each_bench):
    """The harmonic of 1020 Hz is weighted by -3.1 dB, and grows by 1 dB against the tone with each dB of that."""
    found = reference(f"ts26132:8.{test}", **{f"{way}_distortion_percent": 2})
    levels_db, ratios_db = (np.array(found.values[name], float) for name in ("tone_levels_db", "sdr_by_level_db"))
    truth_db, is_hidden = 33.98 + 3.1 - (levels_db - nominal_db), np.isnan(ratios_db)
    inside = np.abs(levels_db - nominal_db) < 11
    assert ratios_db[inside & ~is_hidden] == approx(truth_db[inside & ~is_hidden], abs=0.5)
    assert found.values["sdr_db"] == approx(37.08, abs=0.5)
    if (inside & is_hidden).any():
        least_db, most_db = found.plots[0].bounds[:, inside & is_hidden] - truth_db[inside & is_hidden]
        assert each_bench == "unkind" and "room" in found.reasons["sdr_by_level_db"]
        assert np.all(least_db < 0.5) and np.all(most_db > -0.5)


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


@pytest.mark.parametrize("stops", [True, False])
def test_a_phone_that_goes_on_enhancing_is_not_transparent(stops):
    noise, echo = results("ts26132:G.2.wideband", "ts26132:G.3.wideband", stops_enhancing=stops, send_gain_db=-3)
    assert noise.checks[0].verdict == echo.checks[0].verdict == ("met" if stops else "missed")
    assert noise.values["attenuation_range_db"] == approx(0 if stops else 10, abs=0.5)
    loss_db = echo.values["corrected_echo_loss_db"]
    assert loss_db == approx(20, abs=0.5) if stops else loss_db > 45


@pytest.mark.parametrize("method", ["H.3.2", rig.long("H.3.3")])
def test_the_ear_position_and_the_volume_are_found(method):
    """At the maximum the sim has an RLR of -7.1 dB where it fits best, and of -1 dB after two steps and a shift."""
    Path("plan.toml").write_text(
        '[[test]]\nid = "ear"\nprocedure = "ear-position"\nterminals = ["handset"]\n'
        'parameters = { method = "H.3.3", volume_steps = 2 }'
    )
    test = "ts26132:H.wideband" if method == "H.3.2" else "plan.toml"
    found = result(test, sentences=2, ear_z_mm=10, max_volume_db=9, volume_step_db=4.5)
    values = found.values
    assert found.settings["method"] == method
    rlrs_db = np.reshape(values["trial_rlrs_db"], (-1, 5))
    assert np.all(rlrs_db.argmin(axis=1) == 2)  # S2 is Ze = +10 mm
    assert np.diff(rlrs_db, axis=0) == approx(4.5, abs=0.1)
    assert -1 <= values["rlr_db"] <= 5 and values["rlr_db"] == rlrs_db[values["volume_steps_down"], values["ear_shift"]]
