"""Noise and hum never flatter a terminal that switches. These run on the presets, with their own noise."""

import pytest
import rig
from plans import result, results, verdicts
from pytest import approx

HUM = {"hum_db": -42, "hum_hz": 63}
LOUD_ROOM = {"room_noise_dba": 45}
UNKIND = {"bench": "unkind"}


def in_car(clause, codec="amr:12.2", **parameters):
    return result(f"p1100:{clause}", codec=codec, sentences=2, **parameters)


def allows(found, name, truth, within=0.5):
    """Whether the value is the truth, or else is null with bounds that hold it."""
    if found.values[name] is not None:
        return found.values[name] == approx(truth, abs=within)
    least, most = found.bounds[name]
    return (least is None or least <= truth + within) and (most is None or most >= truth - within)


def test_a_deep_receive_suppressor_fails():
    found = in_car("11.11.8.4.car", receive_suppressor_db=25)
    assert verdicts(found)["switching_range_db"] == "fail" and found.values["switching_range_db"] == approx(25, abs=0.6)


@pytest.mark.long
@pytest.mark.parametrize(("loss_db", "verdict"), [(12, "pass"), (14, "pass"), (16, "fail"), (25, "fail")])
def test_an_allowed_room_leaves_the_receive_range_its_verdict(loss_db, verdict):
    found = in_car("11.11.8.4.car", receive_suppressor_db=loss_db, **UNKIND)
    assert found.verdict == verdict and allows(found, "switching_range_db", loss_db)


@pytest.mark.parametrize("terminal", ["car", rig.long("headset")])
def test_our_encoders_slow_rise_is_not_charged_to_the_device(terminal):
    found = in_car(f"11.11.8.4.{terminal}", receive_suppressor_db=12, build_up_ms=30)
    assert found.verdict == "pass" and found.values["switching_range_db"] == approx(12, abs=0.6)
    assert found.values["early_loss_db"] == approx(12, abs=0.6) and verdicts(found)["early_loss_db"] == "missed"


@pytest.mark.long
@pytest.mark.parametrize(
    "bench", [UNKIND, UNKIND | {"curves": "missing"}, LOUD_ROOM, HUM | UNKIND | {"direct_sound_loss_db": 0}]
)
@pytest.mark.parametrize(
    ("clause", "name", "loss_db"), [(3, "suppressor_db", 20.5), (4, "receive_suppressor_db", 15.5)]
)
def test_a_range_just_over_its_limit_never_passes(clause, name, loss_db, bench):
    found = in_car(f"11.11.8.{clause}.car", **bench, **{name: loss_db})
    assert verdicts(found)["switching_range_db"] in ("fail", "invalid")


def test_hum_does_not_open_a_closed_receiver():
    found = in_car("11.11.8.2.car", "pcmu", receive_idle_loss_db=20, activation_db=-9, **HUM)
    assert (found.values["activation_dbm0"], found.verdict) == (-24.7, "fail")


@pytest.mark.parametrize("bench", [LOUD_ROOM, rig.long({"hum_db": -42, "hum_hz": 300})])
def test_noise_in_the_band_leaves_the_activation_level_a_range(bench):
    found = in_car("11.11.8.2.car", "pcmu", receive_idle_loss_db=20, activation_db=-18, **bench)
    assert found.verdict == "invalid" and allows(found, "activation_dbm0", -33.7)


def test_a_device_that_nominal_speech_does_not_open_fails():
    found = in_car("11.11.8.1.car", send_idle_loss_db=20, activation_db=6)
    assert found.verdict == "fail" and found.bounds["activation_dbpa"] == (-4, None)


@pytest.mark.parametrize("clause", ["11.11.8.2", rig.long("11.11.8.4")])
def test_a_level_at_the_ear_needs_the_ears_correction(clause):
    found = in_car(f"{clause}.headset", "pcmu", curves="missing", **UNKIND)
    assert "the bench file has no diffuse_field correction" in found.caveats


@pytest.mark.long
def test_hum_does_not_fill_a_loss_in_double_talk():
    found = result("es202740:8.5.2", sentences=2, receive_double_talk_loss_db=12, **HUM)
    assert (found.values["double_talk_loss_db"], found.values["duplex_category"]) == (approx(12, abs=0.3), 3)


@pytest.mark.long
def test_a_loud_room_leaves_the_category_a_range_and_so_the_terminals():
    parts = (f"es202740:8.5.{part}" for part in (1, 2, 3))
    _, receiving, _, overall = results(*parts, sentences=2, receive_double_talk_loss_db=7, room_noise_dba=55)
    for found in (receiving, overall):
        assert found.values["duplex_category"] is None and allows(found, "duplex_category", 2.2, within=0)
    assert allows(receiving, "double_talk_loss_db", 7)


@pytest.mark.long
def test_receiving_in_double_talk_is_measured_at_the_two_volumes_alone():
    found = results("p1100:11.12.2.car", codec="pcmu", sentences=2, receive_double_talk_loss_db=6, **HUM | UNKIND)
    assert [each.condition for each in found] == ["reference", "maximum-volume"]
    assert all(allows(each, "double_talk_loss_db", 6) and each.values["duplex_category"] == 2.2 for each in found)


@pytest.mark.parametrize(("clause", "name"), [("11.11.3", "echo_margin_db"), ("11.11.4", "convergence_margin_db")])
def test_a_loud_room_neither_passes_nor_fails_a_mask_on_the_echo(clause, name):
    found = in_car(f"{clause}.car", "pcmu", room_noise_dba=60)
    assert found.verdict == "invalid" and found.values[name] is None


@pytest.mark.long
def test_an_echo_over_the_mask_is_not_dropped_with_the_bins_that_noise_hides():
    leaky = {"canceller_db": 5, "suppressor_db": 10}
    assert in_car("11.11.3.car", "pcmu", **leaky).verdict == "fail"
    assert in_car("11.11.3.car", "pcmu", room_noise_dba=65, **leaky).verdict in ("fail", "invalid")


@pytest.mark.long
def test_a_loud_room_does_not_steady_the_echo():
    def loud_css(**bench):
        return results("p1100:11.11.2.car", codec="pcmu", convergence_s=30, **bench)[0].verdict

    assert (loud_css(), loud_css(room_noise_dba=60)) == ("fail", "invalid")


@pytest.mark.long
def test_an_echo_under_the_idle_noise_is_a_number_with_a_caveat_only_if_the_room_is_in_it(each_bench):
    for found in results("p1100:11.11.2.car", codec="amr:12.2"):
        assert found.verdict == "pass" and 1 < found.values["echo_variation_db"] < 6
        assert any("may be the room's" in caveat for caveat in found.caveats) == (each_bench == "unkind")


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 2])
def test_the_rooms_noise_in_the_pauses_does_not_fail_a_suppressor(seed):
    found = in_car("11.11.2.car", options={"seed": seed}, **UNKIND)
    assert found.verdict == "pass" and "the pauses of the speech are left out" in " ".join(found.caveats)


@pytest.mark.long
def test_an_echo_of_speech_that_fails_does_not_pass_under_the_rooms_noise():
    assert in_car("11.11.2.car", canceller_db=26).verdict == "fail"
    assert in_car("11.11.2.car", canceller_db=26, **UNKIND).verdict in ("fail", "invalid")


@pytest.mark.long
def test_idle_noise_in_a_gap_of_the_speechs_spectrum_is_no_echo(each_bench):
    found = result("es202740:8.5.6.2", codec="g722")
    assert found.verdict == "pass" and found.values["strongest_echo_db"] < -46


@pytest.mark.long
def test_a_devices_own_loud_noise_does_not_steady_its_echo():
    found = results("p1100:11.11.2.car", codec="pcmu", convergence_s=30, send_noise_db=-10)[0]
    assert found.values["echo_variation_db"] < 6 and found.verdict != "pass"
