"""Each measurement of ES 202 740 and P.1100 reads back what was set on `sim`. L16 keeps the codec out of it."""

import pytest
from plans import PLAIN, plain, results
from pytest import approx


def in_car(clause, **parameters):
    return results(f"p1100:{clause}", codec="l16:128", **PLAIN | parameters)


def values(name, found):
    return [each.values[name] for each in found]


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
