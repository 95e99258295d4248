"""Each measurement of ES 202 740 and P.1100 reads back what was set on `sim`. L16 keeps the codec out of it."""

import numpy as np
import pytest
import rig
from plans import PLAIN, butterworth_db, plain, result, results
from pytest import approx

QUIET_ECHO = {"canceller_db": 100}


def in_car(clause, **parameters):
    return results(f"p1100:{clause}", codec="l16:128", **PLAIN | parameters)


def values(name, found):
    return [each.values[name] for each in found]


def test_attenuation_in_double_talk_is_read_in_both_directions_past_the_direct_sound():
    losses = {"double_talk_loss_db": 9, "suppressor_db": 20, "receive_double_talk_loss_db": 4}
    found = results("es202740:8.5.1", "es202740:8.5.2", **PLAIN | QUIET_ECHO | losses, direct_sound_loss_db=0)
    assert values("double_talk_loss_db", found) == approx([9, 4], abs=0.1)


def test_the_combs_read_the_echo_and_the_loss_in_double_talk():
    echo = plain("es202740:8.5.3", echo_loss_db=0, canceller_db=20).values
    assert echo["tooth_losses_db"] == approx([20] * len(echo["frequencies_hz"]), abs=0.3)
    assert echo["duplex_category"] == 2.2
    loss = in_car("11.12.4.car", double_talk_loss_db=7, **QUIET_ECHO)
    assert values("double_talk_loss_db", loss) == approx([7] * 4, abs=0.1)


def test_a_category_that_the_codecs_noise_leaves_unproven_says_so():
    clear, noisy = (result("p1100:11.12.3.car", codec=codec) for codec in ("l16:128", "amr:4.75"))
    hidden = [any("would hide an echo" in caveat for caveat in found.caveats) for found in (clear, noisy)]
    assert hidden == [False, True]


@pytest.mark.parametrize(
    ("switch", "categories"),
    [
        rig.long({}, [1, 1, 1, 1]),
        ({"double_talk_loss_db": 5}, [2.1, 1, 1, 2.1]),
        rig.long({"double_talk_loss_db": 30, "suppressor_db": 30, "receive_double_talk_loss_db": 20}, [3, 3, 1, 3]),
    ],
    ids=["full", "partial", "half"],
)
def test_the_duplex_category_is_the_worst_of_its_parts(switch, categories):
    found = results(*(f"es202740:8.5.{part}" for part in (1, 2, 3)), **PLAIN | QUIET_ECHO | switch)
    assert values("duplex_category", found) == categories and found[-1].test == "es202740:duplex"


@pytest.mark.parametrize(("clause", "way", "nominal_db"), [(1, "send", -4.7), (2, "receive", -16)])
def test_activation_gives_the_threshold_and_the_build_up_time(clause, way, nominal_db):
    (found,) = in_car(f"11.11.8.{clause}.car", activation_db=-12, build_up_ms=50, **{f"{way}_idle_loss_db": 20})
    level_db = found.values["activation_dbpa" if way == "send" else "activation_dbm0"]
    assert 0 <= level_db - (nominal_db - 12) < 1  # the bursts rise by 1 dB
    assert found.values["build_up_ms"] == approx(50, abs=2)


@pytest.mark.parametrize(("clause", "name"), [(3, "suppressor_db"), (4, "receive_suppressor_db")])
def test_a_change_of_direction_gives_the_range_and_the_build_up_time(clause, name):
    (found,) = in_car(f"11.11.8.{clause}.car", build_up_ms=50, **QUIET_ECHO | {name: 18})
    assert found.values["switching_range_db"] == approx(18, abs=0.1)
    assert found.values["build_up_ms"] == approx(50, abs=2)


def test_the_convergence_rate_is_the_cancellers():
    (found,) = in_car("11.11.4.car", echo_loss_db=10, max_volume_db=0, canceller_db=50, convergence_s=2)
    assert found.values["convergence_db_per_s"] == approx(25, abs=0.5)
    assert found.values["convergence_s"] == approx((40 - 10) / 25, abs=0.06)


def test_echo_over_time_varies_by_what_the_canceller_still_gains():
    """At 2 dB/s, over twelve bursts of 350 ms."""
    found = results("es202740:8.5.6.1", **PLAIN | {"echo_loss_db": 10, "canceller_db": 40, "convergence_s": 20})
    assert values("echo_variation_db", found) == approx([2 * 12 * 0.35] * 2, abs=0.5)


def test_a_moving_reflector_shows_where_the_canceller_does_not_follow():
    """The reflection is 10 dB under the echo, of which 30 dB are cancelled."""
    path = {"echo_loss_db": 10, "canceller_db": 30, "reflector_db": -10}
    assert values("echo_rise_db", in_car("11.11.6.car", tracking_db=0, **path)) == approx([20, 20], abs=0.6)
    assert max(values("echo_rise_db", in_car("11.11.6.car", **path))) < 3


def test_echo_by_frequency_follows_the_path():
    found = plain("es202740:8.5.6.2", echo_loss_db=10, canceller_db=20, send_high_hz=2000).values
    hz = np.array(found["frequencies_hz"])
    assert found["echo_gains_db"] == approx(butterworth_db(hz, 0, 2000) - 30, abs=0.5) and hz[-1] > 7000


def test_comfort_noise_is_held_against_the_real_noise():
    gate = QUIET_ECHO | {"suppressor_db": 60, "comfort_noise_db": -3}
    assert values("comfort_noise_db", in_car("11.13.6.car", **gate)) == approx([-3] * 4, abs=0.2)


@pytest.mark.parametrize(("clause", "name"), [(4, "suppressor_db"), (5, "noise_reduction_db")])
def test_noise_that_follows_the_speech_varies_by_that_much(clause, name):
    found = in_car(f"11.13.{clause}.car", **QUIET_ECHO | {name: 12})
    assert values("noise_variation_db", found) == approx([12] * 4, abs=0.1)


def test_the_talker_is_louder_in_noise_by_clause_7_1_3():
    found = in_car("11.13.3.car", sentences=2)[:-1]
    assert [each.settings["Lombard gain, dB"] for each in found] == [0, 3.9, 6, 6.6]  # at 48, 63, 70 and 72 dB(A)


@pytest.mark.parametrize(("test", "way"), [("7.1.3", "send"), ("7.1.8.desktop", "receive")])
def test_harmonic_distortion_is_the_sims(test, way):
    found = plain(f"es202740:{test}", **{f"{way}_distortion_percent": 2}).values
    assert found["harmonic_ratios_db"] == approx([33.98] * 8, abs=0.1)


@pytest.mark.parametrize("test", ["es202740:7.1.4", "es202740:7.1.9", "p1100:11.8.1.car", "p1100:11.8.2.car"])
def test_an_image_across_the_edge_of_the_band_is_read(test):
    codec = "l16:128" if test.startswith("p") else "l16"
    assert plain(test, codec=codec, alias_loss_db=30).values["out_of_band_db"] == approx(30, abs=0.6)


def test_a_gain_control_and_the_volume_show_in_the_ratings():
    assert in_car("11.3.4.car", compression=0.5)[0].values["rating_deviation_db"] == approx(3, abs=0.1)
    found = plain("es202740:7.1.7.desktop", max_volume_db=7, min_volume_db=-11).values
    assert (found["volume_range_db"], found["rlr_db"] - found["loudest_rating_db"]) == approx((18, 7), abs=0.1)


def test_the_microphone_alone_reads_back():
    microphone = {"microphone_mv_per_pa": 250, "front_to_back_db": 12, "microphone_distortion_percent": 0.5}
    microphone |= {"microphone_low_hz": 300, "mouth_loss_db": 20, "directivity_db": 6}
    found = {each.test[6:]: each.values for each in in_car("10", **microphone)}
    at_1_khz = 250 * 10 ** (butterworth_db(1000, 300) / 20)
    assert found["10.1.1"]["microphone_mv_per_pa"] == approx(at_1_khz, rel=0.005)
    assert found["10.2.1"]["microphone_mv_per_pa"] == approx(at_1_khz / 10, rel=0.005)
    shape_db = butterworth_db(found["10.1.2"]["frequencies_hz"], 300)
    assert found["10.1.2"]["gains_db"] == approx(shape_db + 20 * np.log10(0.25), abs=0.1)
    assert found["10.1.3"]["front_to_back_db"] == approx(12, abs=0.1)
    assert found["10.1.4"]["harmonic_percent"] == approx(0.5, abs=0.01)
    assert found["10.1.5"]["maximum_dbpa"] == approx(20 * np.log10(3 / 0.5), abs=0.1)
    assert found["10.2.5"]["snr_improvement_db"] == approx(6, abs=0.2)


def test_the_speech_component_is_spared_by_echo_and_hurt_by_a_switch():
    (alone,) = in_car("8.2.3")
    (with_echo,), (switched,) = (in_car("8.2.4", echo_loss_db=10, double_talk_loss_db=cut_db) for cut_db in (0, 30))
    assert with_echo.values["mos"] == approx(alone.values["mos"], abs=0.05) and switched.values["mos"] < 2


@pytest.mark.long
def test_a_link_whose_loss_comes_and_goes_is_unstable_but_not_judged_while_it_is_poor():
    (steady,), (lossy,) = (in_car("12.5.2", link_loss_percent=percent, sentences=8) for percent in (0, 5))
    assert (steady.values["stability_percent"], steady.checks[0].verdict) == (100, "met")
    assert lossy.values["stability_percent"] < 50 and lossy.checks[0].verdict == "skipped"


def test_a_buffer_that_keeps_its_depth_after_the_variation_shows_it():
    buffers = {}, {"memory_s": 60}, {"buffer": "fixed", "depth_ms": 10}, {"buffer": "fixed", "depth_ms": 80}
    adaptive, slow, shallow, deep = (plain("es202740:8.5.7.4", sentences=2, **buffer).values for buffer in buffers)
    assert adaptive["delay_rise_ms"] < 10 < 30 <= slow["delay_rise_ms"] <= 50
    assert shallow["adapting_mos"] < adaptive["adapting_mos"] < deep["adapting_mos"] == deep["recovering_mos"]
    assert deep["delay_rise_ms"] == approx(0, abs=0.1)


def test_speexdsps_canceller_shows_in_the_echo_figures():
    room = {"echo_loss_db": 10, "reverberation_s": 0.1}
    off, on = (results("es202740:7.1.11", **PLAIN | room, canceller=kind)[0] for kind in ("model", "speexdsp"))
    assert off.values["echo_loss_db"] == approx(10, abs=0.5) and on.values["echo_loss_db"] > 40
    off, on = (in_car("11.11.4.car", **room, max_volume_db=0, canceller=kind)[0] for kind in ("model", "speexdsp"))
    assert off.values["convergence_db_per_s"] is None and on.values["convergence_db_per_s"] > 2
