"""What the ears, the room and the bench's actions do to the terminal measurements, and awkward devices."""

import re
from pathlib import Path

import numpy as np
import pytest
import rig
from plans import PLAIN, results, verdicts
from pytest import approx
from scipy import signal

from voipbench.analysis.activation import activated_span
from voipbench.harness.devices.sim import Sim
from voipbench.harness.devices.sim.acoustics import Acoustics
from voipbench.harness.devices.sim.blocks import NOMINAL
from voipbench.scenarios.bench import Point


def measured(procedure, parameters, terminal="handset", limit="", **device):
    """The results of one test of a plan that has nothing else."""
    Path("plan.toml").write_text(
        f'[[test]]\nid = "t"\nprocedure = "{procedure}"\nterminals = ["{terminal}"]\n'
        f"parameters = {{ {parameters} }}\nlimit = [{limit}]"
    )
    return results("plan.toml", sentences=2, **PLAIN | device)


@pytest.fixture
def change_sim(monkeypatch):
    """Gives a function after whose call every `sim` is passed to `change` once it is built."""

    def patch(change):
        build = Sim.__init__
        monkeypatch.setattr(Sim, "__init__", lambda sim, *given: (build(sim, *given), change(sim))[0])

    return patch


def highest(found, name):
    return found.bounds[name][1] if name in found.bounds else found.values[name]


def without(point):
    return lambda sim: setattr(sim, "points", sim.points - {point})


@pytest.mark.parametrize("test", ["p1100:11.7.1.car", rig.long("es202740:7.1.5"), rig.long("ts26132:8.3.1")])
def test_a_noise_gate_earns_no_pass(test, each_bench):
    device = PLAIN | {"send_noise_db": -35, "codec": "l16:128" if test.startswith("p1100") else "l16"}
    open_db = highest(results(test, **device)[0], "noise_dbm0")
    found = results(test, send_gate_db=20, send_gate_s=0.25, **device)[0]
    assert highest(found, "noise_dbm0") == approx(open_db, abs=0.3) and open_db > -60
    assert verdicts(found)["noise_dbm0"] == "fail" and 171 < found.values["noise_window_ms"] < 250


@pytest.mark.long
@pytest.mark.parametrize(("hold_s", "verdict"), [(0.15, "fail"), (0.08, "invalid")])
def test_nor_does_a_gate_that_leaves_too_little_for_a_spectrum(hold_s, verdict):
    device = PLAIN | {"send_noise_db": -35, "send_gate_db": 20, "send_gate_s": hold_s}
    (found,) = results("p1100:11.7.1.car", codec="l16:128", **device)
    assert verdicts(found) == {"noise_dbm0": verdict, "noise_prominence_db": "invalid"}


@pytest.mark.parametrize(("reverberation_s", "hold_s"), [(0.06, 0.25), (0.3, 0.6), (0.5, 9)])
def test_the_noise_is_taken_after_the_ringing_and_before_the_gate(reverberation_s, hold_s):
    times_s, random = np.arange(86400) / 48000, np.random.default_rng(0)
    ringing, *noises = signal.lfilter([1], [1, -0.8], random.normal(size=(4, len(times_s))))
    ringing *= 60 * 10 ** (-3 * times_s / reverberation_s)
    pauses = [(ringing + noise) * np.where(times_s < hold_s, 1, 0.1) for noise in noises]
    span = activated_span(pauses, 48000, 1, "A")
    assert 10 * np.log10(np.var([pause[span.samples] for pause in pauses]) / np.var(noises)) == approx(0, abs=0.7)
    assert not span.has_ringing and span.samples.stop <= hold_s * 48000


@pytest.mark.parametrize("release_s", [0.2, 0.5])
def test_a_gate_that_closes_slowly_is_not_taken_for_ringing(release_s):
    times_s = np.arange(86400) / 48000
    ringing, *noises = np.random.default_rng(0).normal(size=(4, len(times_s)))
    ringing *= 60 * 10 ** (-3 * times_s / 0.06)
    pauses = [(ringing + noise) * 10 ** -np.clip((times_s - 0.15) / release_s, 0, 1) for noise in noises]
    span = activated_span(pauses, 48000, 1, "A")
    assert 10 * np.log10(np.var([pause[span.samples] for pause in pauses])) == approx(0, abs=0.7)


@pytest.mark.long
def test_the_room_fails_no_device_and_hides_no_fault():
    """The room's rumble is over ES 202 740's limit for a third of an octave, although the room is as quiet as asked."""
    quiet, noisy = (
        results("es202740:7.1.10", bench="unkind", receive_noise_db=noise_db)[0] for noise_db in ("none", -35)
    )
    assert (verdicts(quiet)["noise_dbpa"], verdicts(quiet)["noise_band_dbpa"]) == ("pass", "invalid")
    assert "room" in quiet.reasons["noise_band_dbpa"]
    assert verdicts(noisy)["noise_dbpa"] == verdicts(noisy)["noise_band_dbpa"] == "fail"


@pytest.mark.long
def test_a_room_that_is_too_loud_can_hide_a_peak():
    device = PLAIN | {"hum_db": -68, "hum_hz": 1003, "send_noise_db": -70}
    silent, loud = (
        results("p1100:11.7.1.car", codec="l16:128", room_noise_dba=dba, **device)[0] for dba in ("none", 45)
    )
    assert (verdicts(silent)["noise_prominence_db"], verdicts(loud)["noise_prominence_db"]) == ("fail", "skipped")
    assert highest(loud, "noise_prominence_db") < 10 and "-49" in " ".join(loud.caveats)


@pytest.mark.long
def test_a_tone_is_looked_for_in_its_own_range_and_at_each_volume():
    parameters = 'direction = "receive", peak_hz = [300, 3400], also_at_maximum = true'
    found = measured("idle-noise", parameters, hum_db=-40, hum_hz=3800)
    assert [each.settings["volume"] for each in found] == ["nominal", "maximum"]
    assert found[0].values["noise_dbpa"] == approx(-44.7 + 1, abs=0.1) and found[0].values["noise_peak_dbpa"] < -90


@pytest.mark.long
@pytest.mark.parametrize(("canceller_db", "verdict"), [(0, "fail"), (40, "invalid")])
def test_an_echo_under_the_rooms_noise_has_a_bound(canceller_db, verdict):
    limit = '{ value = "echo_loss_db", min = 46, source = "mine" }'
    (found,) = measured("echo-loss", "", limit=limit, room_noise_dba=55, echo_loss_db=25, canceller_db=canceller_db)
    assert verdicts(found)["echo_loss_db"] == verdict
    if canceller_db:
        assert found.bounds["echo_loss_db"][1] is None and "room" in found.reasons["echo_loss_db"]


@pytest.mark.long
def test_distortion_that_the_room_hides_is_no_failure():
    test = "ts26132:8.8.2"
    clean, distorting = (
        results(test, preset="desktop", bench="unkind", receive_distortion_percent=percent)[0] for percent in (0, 5)
    )
    assert (verdicts(clean)["sdr_margin_db"], verdicts(distorting)["sdr_margin_db"]) == ("invalid", "fail")


@pytest.mark.long
def test_no_mask_holds_for_a_tone_of_10_dbpa():
    """-16 dBm0 gives -4.7 dBPa, so 0 dBm0 gives 11.3 dBPa and -3 dBm0 gives 8.3."""
    parameters = 'direction = "receive", levels_db = [0, -3], exempt_from_dbpa = 10'
    limit = '{ value = "sdr_by_level_db", lower = [[-3, 30], [0, 30]], source = "mine" }'
    (found,) = measured("distortion", parameters, limit=limit, receive_distortion_percent=0.85, bench="unkind")
    assert found.plots[0].exempt == (0,) and found.values["sdr_by_level_db"][1] < 30 and found.verdict == "pass"


RLR = 'weights = "receive", correction = "free_field", rating_offset_db = -14'


def test_a_loudspeaker_is_rated_by_the_sum_of_both_ears(change_sim, each_bench):
    """With half the pressure at the second ear, the sum is 3.52 dB over the first, and loses 8 dB in place of 14."""
    (both,) = measured("sensitivity", f"{RLR}, sums_ears = true", "desktop", second_ear_db=-6.02)
    change_sim(without(Point.SECOND_EAR))
    (one,) = measured("sensitivity", f"{RLR}, sums_ears = true", "desktop", second_ear_db=-6.02)
    assert both.values["rlr_db"] - one.values["rlr_db"] == approx(14 - 8 - 3.52, abs=0.05)
    assert ["one ear" in " ".join(found.caveats) for found in (both, one)] == [False, True]


@pytest.mark.long
def test_each_earphone_has_a_rating_and_a_response(change_sim, each_bench):
    limit = '{ value = "second_rlr_db", max = 99, source = "mine" }'
    (binaural,), (monaural,) = (
        measured("sensitivity", 'weights = "receive"', "headset", limit, second_ear_db=db) for db in (-7, "none")
    )
    assert binaural.values["second_rlr_db"] - binaural.values["rlr_db"] == approx(7, abs=0.05)
    assert np.subtract(binaural.values["gains_db"], binaural.values["second_gains_db"]) == approx(7, abs=0.2)
    change_sim(without(Point.SECOND_EAR))
    (one_ear,) = measured("sensitivity", 'weights = "receive"', "headset", limit, second_ear_db=-7)
    assert [verdicts(found)["second_rlr_db"] for found in (binaural, monaural, one_ear)] == ["pass", *["skipped"] * 2]


@pytest.mark.long
def test_the_volume_controls_ends_are_rated(each_bench):
    parameters = 'weights = "receive", also_at_maximum = true, also_at_minimum = true'
    _, loud, soft = measured("sensitivity", parameters, max_volume_db=7, min_volume_db=-11)
    assert (loud.values["volume_boost_db"], soft.values["volume_range_db"]) == approx((7, 18), abs=0.1)


@pytest.mark.long
def test_noise_does_not_fill_a_band_that_the_device_lacks():
    parameters = 'bands_per_octave = [3], correction = "free_field"'
    limit = '{ value = "gains_db", lower = [[160, -22], [1000, -22]], source = "mine" }'
    device = {"receive_gain_db": -22, "receive_low_hz": 400}  # which leaves -24.5 dBPa/V at 160 Hz
    silent, loud = (
        measured("sensitivity", parameters, "desktop", limit, room_noise_dba=dba, **device)[0] for dba in ("none", 42)
    )
    assert (silent.verdict, loud.verdict) == ("fail", "invalid")
    assert loud.values["gains_db"][2] is None and "noise" in loud.reasons["gains_db"]


STMR = 'path = "sidetone", weights = "sidetone", force_n = 13, least_stmr_db = [15, 10]'
LEAST_STMR = '{ value = "stmr_db", min = 15, source = "mine" }'


@pytest.mark.long
@pytest.mark.parametrize(("leak_db", "verdict"), [(40, "fail"), (3, "skipped")])
def test_a_low_stmr_is_repeated_with_no_electrical_sidetone_and_both_at_13_n(leak_db, verdict, change_sim):
    done = []

    def with_actions(sim):
        own_act, own = sim.act, sim._parameters
        sim.controls |= {"force", "sidetone"}

        def act(action, values):
            done.append((action, *values.values()))
            if action == "sidetone":
                sim._parameters = own.model_copy(update={} if "on" in values.values() else {"sidetone_loss_db": None})
            elif action != "force":
                own_act(action, values)

        sim.act = act

    device = {"limit": LEAST_STMR, "sidetone_loss_db": 6, "direct_sound_loss_db": leak_db}
    (unable,) = measured("sensitivity", STMR, **device)
    assert unable.verdict == "fail" and all(name in " ".join(unable.caveats) for name in ("13 N", "actions.sidetone"))
    change_sim(with_actions)
    (found,) = measured("sensitivity", STMR, **device)
    assert done[-2:] == [("force", "13"), ("sidetone", "off")] and ("force", "8") in done
    assert verdicts(found)["stmr_db"] == verdict and found.settings["force"] == "13"
    assert found.values["acoustic_stmr_db"] > found.values["stmr_db"] and "13 N" not in " ".join(found.caveats)


@pytest.mark.long
@pytest.mark.parametrize(("fault", "verdict"), [({}, "pass"), ({"receive_gain_db": -200}, "skipped")])
def test_no_sidetone_passes_only_in_a_device_that_works(fault, verdict, each_bench):
    device = {"sidetone_loss_db": "none", "direct_sound_loss_db": "none"} | fault
    (found,) = measured("sensitivity", STMR, limit=LEAST_STMR, **device)
    assert found.values["stmr_db"] is None and verdicts(found)["stmr_db"] == verdict


@pytest.mark.long
@pytest.mark.parametrize(
    ("device", "verdict"),
    [
        ({"sidetone_delay_ms": 9, "direct_sound_loss_db": "none"}, "fail"),
        ({"sidetone_delay_ms": 3, "direct_sound_loss_db": "none"}, "pass"),
        ({"sidetone_loss_db": "none"}, "skipped"),
        ({"wiring": "open"}, "invalid"),
    ],
)
def test_a_sidetones_delay_is_judged_with_no_direct_sound_too(device, verdict):
    (found,) = measured(
        "sidetone-delay", "", limit='{ value = "sidetone_delay_ms", max = 5, source = "mine" }', **device
    )
    assert verdicts(found)["sidetone_delay_ms"] == verdict


@pytest.mark.long
@pytest.mark.parametrize(
    ("device", "hidden"),
    [
        ({"echo_loss_db": 80, "double_talk_loss_db": 20}, {"single_talk_1", "single_talk_2"}),
        ({"echo_loss_db": 0, "double_talk_loss_db": 8}, set()),
    ],
)
def test_double_talk_has_the_shares_of_a_silent_room_or_none(device, hidden):
    """A weak echo lies under the room's noise, and a strong one does not."""
    perfect, unkind = (results("ts26132:8.11", bench=bench, **PLAIN | device)[0] for bench in ("perfect", "unkind"))
    assert not perfect.reasons and "noise alone" not in " ".join(perfect.caveats)
    for name in ("double_talk_1", "double_talk_2", "single_talk_2", *hidden):
        shares = unkind.values[f"{name}_percent"]
        if name in hidden:
            assert shares == [None] * 8 and "room" in unkind.reasons[f"{name}_percent"]
        else:
            assert shares == approx(perfect.values[f"{name}_percent"], abs=3)


@pytest.mark.long
def test_with_no_microphone_double_talk_says_how_much_of_its_echo_is_noise(change_sim):
    """The device has no echo, so every frame outside A1 is the noise's doing."""
    change_sim(without(Point.UNPROCESSED))
    found = results("ts26132:8.11", bench="unkind", **PLAIN | {"echo_loss_db": 120})[0]
    (stated,) = re.findall(r"noise alone puts about (\d+) %", " ".join(found.caveats))
    assert int(stated) == approx(100 - found.values["single_talk_1_percent"][0], abs=8)
    assert found.values["full_duplex_percent"] == 100 and found.settings["high-pass"] == "100 Hz"


def test_the_rooms_hum_is_not_given_as_the_frequency_of_the_devices_peak():
    (found,) = results("p1100:11.7.2.car", codec="l16:128", bench="unkind")
    for name in ("noise_peak_hz", "noise_prominence_hz"):
        assert found.values[name] is None and "may be the room's" in found.reasons[name]


def test_a_dead_second_earphone_gets_no_rating_and_leaves_the_first_its_own():
    (found,) = measured("sensitivity", 'weights = "receive"', "headset", second_ear_db=-200)
    assert found.values["rlr_db"] is not None
    assert found.values["second_rlr_db"] is None and found.reasons["second_rlr_db"]


@pytest.mark.long
def test_a_noisy_second_earphone_fails(change_sim, each_bench):
    device = PLAIN | {"preset": "headset", "receive_noise_db": -58}
    even, uneven = (results("ts26132:8.3.2", second_ear_db=db, **device)[0] for db in (0, 12))
    assert (verdicts(even)["noise_dbpa"], verdicts(uneven)["noise_dbpa"]) == ("pass", "fail")
    change_sim(without(Point.SECOND_EAR))
    one_ear = results("ts26132:8.3.2", second_ear_db=12, **device)[0]
    assert "second earphone was not measured" in " ".join(one_ear.caveats)
    assert highest(uneven, "noise_dbpa") - highest(one_ear, "noise_dbpa") == approx(12, abs=0.5)


@pytest.mark.long
def test_a_distorting_second_earphone_counts(monkeypatch, each_bench):
    """Clipping at 80 % of a sine's peak gives a third harmonic 22.6 dB down, and the weighting takes off 5.7 dB."""
    hear = Acoustics._at_the_second_ear

    def clipped(acoustics, loudspeaker):
        return hear(acoustics, np.clip(loudspeaker, -(top := 0.8 * 2**0.5 * NOMINAL), top))

    (clean,) = measured("distortion", 'direction = "receive"', "headset", second_ear_db=0)
    monkeypatch.setattr(Acoustics, "_at_the_second_ear", clipped)
    (found,) = measured("distortion", 'direction = "receive"', "headset", second_ear_db=0)
    assert (
        found.values["sdr_db"] == approx(28.2, abs=0.5) and (clean.values["sdr_db"] or clean.bounds["sdr_db"][0]) > 50
    )


@pytest.mark.long
def test_a_short_run_breaks_no_mask_by_the_codecs_noise():
    """The first two sentences have next to nothing at 132 Hz, where AMR's noise would read 6 dB too high."""
    (found,) = results("ts26132:7.4.1", codec="amr:12.2", sentences=2)
    assert found.verdict == "pass"


@pytest.mark.long
def test_with_no_volume_action_only_the_nominal_volume_is_judged(change_sim):
    change_sim(lambda sim: setattr(sim, "controls", sim.controls - {"volume"}))
    found = results("ts26132:8.2.2.2", "ts26132:8.3.2", "ts26132:8.7.3", sentences=2)
    assert [each.verdict for each in found] == ["pass", "skipped", "skipped", "pass", "skipped", "skipped"]
    assert all("actions.volume" in each.reason for each in found if each.verdict == "skipped")
