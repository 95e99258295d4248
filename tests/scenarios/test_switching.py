"""Switching, double talk and echo over time read back what was set on `sim`. L16 keeps the codec out of it."""

import numpy as np
import pytest
import rig
from plans import PLAIN, butterworth_db, plain, result, results
from pytest import approx

pytestmark = pytest.mark.usefixtures("each_bench")

QUIET_ECHO = {"canceller_db": 100}


def in_car(clause, **parameters):
    return results(f"p1100:{clause}", codec="l16:128", **PLAIN | parameters)


def is_bounded_around(found, name, truth):
    """Whether the value is null with a reason, and its bounds hold the truth."""
    least, most = found.bounds[name]
    return found.values[name] is None and "noise" in found.reasons[name] and least <= truth <= (most or np.inf)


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


def test_echo_over_time_varies_by_what_the_canceller_still_gains(each_bench):
    """At 2 dB/s, over twelve bursts of 350 ms. The echo of the softer CSS comes near the noise of a room."""
    loud, soft = results("es202740:8.5.6.1", **PLAIN | {"echo_loss_db": 10, "canceller_db": 40, "convergence_s": 20})
    assert loud.values["echo_variation_db"] == approx(8.4, abs=0.5)
    if each_bench == "perfect":
        assert soft.values["echo_variation_db"] == approx(8.4, abs=0.5)
    else:
        assert is_bounded_around(soft, "echo_variation_db", 8.4)
    assert [found.checks[0].verdict for found in (loud, soft)] == ["missed", "missed"]


def test_a_moving_reflector_shows_where_the_canceller_does_not_follow(each_bench):
    """The reflection is 10 dB under the echo, of which 30 dB are cancelled. A room hides that of the softer CSS."""
    path = {"echo_loss_db": 10, "canceller_db": 30, "reflector_db": -10}
    lagging, following = in_car("11.11.6.car", tracking_db=0, **path), in_car("11.11.6.car", **path)
    assert [found.verdict for found in lagging] == ["fail", "fail"]
    if each_bench == "perfect":
        assert values("echo_rise_db", lagging) == approx([20, 20], abs=0.6)
        assert max(values("echo_rise_db", following)) < 3
    else:
        assert lagging[0].values["echo_rise_db"] == approx(20, abs=0.6)
        assert is_bounded_around(lagging[1], "echo_rise_db", 20)
        assert all(is_bounded_around(found, "echo_rise_db", 1) for found in following)
        assert [found.verdict for found in following] == ["pass", "invalid"]


def test_echo_by_frequency_follows_the_path():
    found = plain("es202740:8.5.6.2", echo_loss_db=10, canceller_db=20, send_high_hz=2000).values
    hz = np.array(found["frequencies_hz"])
    assert found["echo_gains_db"] == approx(butterworth_db(hz, 0, 2000) - 30, abs=0.5) and hz[-1] > 7000


def test_speexdsps_canceller_shows_in_the_echo_figures():
    room = {"echo_loss_db": 10, "reverberation_s": 0.1}
    off, on = (results("es202740:7.1.11", **PLAIN | room, canceller=kind)[0] for kind in ("model", "speexdsp"))
    assert off.values["echo_loss_db"] == approx(10, abs=0.5)
    assert (on.values["echo_loss_db"] or on.bounds["echo_loss_db"][0]) > 40  # a room's noise leaves only a bound
    off, on = (in_car("11.11.4.car", **room, max_volume_db=0, canceller=kind)[0] for kind in ("model", "speexdsp"))
    assert off.values["convergence_db_per_s"] is None and on.values["convergence_db_per_s"] > 2
