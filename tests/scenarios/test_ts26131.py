"""Each kind of TS 26.131's limits passes `sim`'s preset and fails a fault. L16 keeps the codec out of the figures."""

import shlex
import sys
from pathlib import Path

import pytest
import rig
from plans import results, verdicts

BANDS = {7: "l16:128", 8: "l16:256", 9: "l16:512", 10: "l16:768"}
NOMINAL, MAXIMUM, MINIMUM = "reference", "maximum-volume", "minimum-volume"
DIGITAL, HEADSET = {"preset": "digital"}, {"preset": "headset"}
BINAURAL = {"second_ear_db": 0, "receive_gain_db": -12}
NO_ECHO_CONTROL = {"canceller_db": 0, "suppressor_db": 0}


def case(test, name, *faults, at=NOMINAL, device=None, advice=False, short=False):
    marks = () if short else pytest.mark.long
    words = [test, name, at, *map(str, (device or {}).values()), "should" if advice else "shall"]
    return pytest.param(test, name, at, device or {}, advice, faults, marks=marks, id="-".join(words))


LIMITS = [
    case("8.2.2.1", "slr_db", {"send_gain_db": 4}, {"send_gain_db": -5}, short=True),
    case("8.2.2.2", "rlr_db", {"receive_gain_db": -2}, {"receive_gain_db": -10}),
    case("8.2.2.2", "rlr_db", {"max_volume_db": 16}, {"max_volume_db": 3}, at=MAXIMUM),
    case("7.2.2.2", "rlr_db", {"min_volume_db": -25}, at=MINIMUM),
    case("7.2.2.3", "rlr_db", {"noise_boost_db": 9}),
    case("7.2.3.2", "volume_boost_db", {"max_volume_db": 12}, at=MAXIMUM, device={"max_volume_db": 16}, advice=True),
    case("7.2.4.2", "volume_range_db", {"min_volume_db": -3}, at=MINIMUM, advice=True),
    case("7.2.5.2", "second_rlr_db", {"second_ear_db": -5}, device=BINAURAL),
    case("7.2.6.1", "sjlr_db", {"send_gain_db": 4}),
    case("7.2.6.2", "rjlr_db", {"max_volume_db": 16}, at=MAXIMUM),
    case("7.3.1", "noise_dbm0", {"send_noise_db": -40}, short=True),
    case("8.3.2", "noise_dbpa", {"receive_noise_db": -45}),
    case("8.3.2", "noise_dbpa", {"receive_noise_db": -48}, at=MAXIMUM),
    case("7.3.4", "noise_dbv", {"receive_noise_db": -45}),
    case("7.3.4", "noise_dbm0", {"receive_noise_db": -45}, device=DIGITAL),
    case("7.4.1", "mask_margin_db", {"send_high_hz": 1500}),
    case("9.4.2", "third_octave_margin_db", {"receive_high_hz": 4500}),
    case("8.4.5", "mask_margin_db", {"send_low_hz": 600}, short=True),
    case("8.4.6", "mask_margin_db", {"receive_high_hz": 1500}),
    case("7.4.8", "mask_margin_db", {"receive_low_hz": 700}),
    case("9.5.1", "stmr_db", {"sidetone_loss_db": 8}),
    case("9.5.4", "sidetone_delay_ms", {"sidetone_delay_ms": 6}, short=True),
    case("7.5.4", "sidetone_delay_ms", {"sidetone_delay_ms": 6}, advice=True),
    case("8.6", "stability_loss_db", NO_ECHO_CONTROL | {"echo_loss_db": 22}, advice=True),
    case("8.7.2", "echo_loss_db", {"canceller_db": 20, "suppressor_db": 10}),
    case("8.7.3", "echo_loss_db", {"canceller_db": 5}),
    case("8.7.4", "echo_loss_db", NO_ECHO_CONTROL | {"echo_loss_db": 44}, at="nominal-volume"),
    case("8.8.1", "sdr_margin_db", {"send_distortion_percent": 3}),
    case("8.8.2", "sdr_margin_db", {"receive_distortion_percent": 2}, short=True),
    case("8.8.2.electrical", "sdr_frequency_margin_db", {"receive_distortion_percent": 10}),
    *(case(f"{clause}.10.3", "round_trip_ms", {"output_delay_ms": 150}, short=clause == 8) for clause in BANDS),
    case("8.10.5", "skew_ppm", {"skew_ppm": 70}, {"skew_ppm": -70}, advice=True),
]


def run(test, options=None, **device):
    """The results of that test alone, by their condition."""
    codec, options = BANDS[int(test.partition(".")[0])], {"calls": 1, **(options or {})}
    found = results(f"ts26132:{test}", codec=codec, sentences=2 + 2 * (".10." in test), options=options, **device)
    return {each.condition: each for each in found if each.test == f"ts26132:{test}"}


@pytest.mark.parametrize(("test", "name", "condition", "device", "advice", "faults"), LIMITS)
def test_each_limit_passes_the_preset_and_fails_a_fault(each_bench, test, name, condition, device, advice, faults):
    found = [run(test, **device | fault)[condition] for fault in ({}, *faults)]
    good, bad = ("met", "missed") if advice else ("pass", "fail")
    assert [verdicts(each)[name] for each in found] == [good, *[bad] * len(faults)]


@pytest.mark.long
def test_a_faint_sidetone_and_noise_at_the_lowest_levels_only_miss_advice():
    noise = run("8.8.2", receive_noise_db=-45)[NOMINAL]
    for found in (run("9.5.1", sidetone_loss_db=28)[NOMINAL], noise):
        assert (found.verdict, [check.verdict for check in found.checks[:2]]) == ("pass", ["pass", "missed"])
    assert noise.values["sdr_margin_db"] == noise.checks[0].margin > 0


@pytest.mark.long
@pytest.mark.parametrize(
    ("test", "device", "words"),
    [
        ("8.6", HEADSET | NO_ECHO_CONTROL | {"echo_loss_db": 22}, "headset terminals"),
        ("8.5.4", DIGITAL | {"sidetone_delay_ms": 30}, "digital interfaces"),
    ],
)
def test_stability_and_sidetone_delay_are_not_judged_where_the_standard_has_no_limit(test, device, words):
    found = run(test, **device)[NOMINAL]
    assert (found.verdict, [check.reason for check in found.checks]) == (
        "measured",
        [f"the plan has no limit for {words}"],
    )


def test_a_digital_interface_has_20_ms_more_than_an_analogue_one(each_bench):
    quick_ms = run("8.10.3b")[NOMINAL].values["round_trip_ms"]
    analogue, digital = (run("8.10.3b", output_delay_ms=200 - quick_ms, **device)[NOMINAL] for device in ({}, DIGITAL))
    assert (analogue.verdict, digital.verdict) == ("fail", "pass")
    assert (digital.checks[0].maximum, digital.checks[0].objective) == (210, 170)


@pytest.mark.long
def test_the_mean_scores_in_noise_are_held_to_the_requirement_and_the_objective():
    def judged(scores):
        scorer = shlex.join(
            [sys.executable, "-S", "-c", f"print('{scores}')", "{clean}", "{unprocessed}", "{processed}"]
        )
        found = run("7.12.1", {"noise_scorer": scorer})["mean"]
        return [(check.name, check.verdict) for check in found.checks]

    assert judged("3.1 3.1 1") == [("s_mos", "pass"), ("n_mos", "pass"), ("s_mos", "missed"), ("n_mos", "met")]
    assert judged("2.9 2.2 5")[:2] == [("s_mos", "fail"), ("n_mos", "fail")]


def test_an_echo_of_the_phones_own_misses_annex_g():
    (found,) = results("ts26132:G.3.wideband", echo_loss_db=10)
    assert found.checks[0].verdict == "missed" and found.values["corrected_echo_loss_db"] < 18


@pytest.mark.parametrize("clause", [rig.long(7), 8, rig.long(9), rig.long(10)])
def test_each_limit_under_jitter_passes_the_sim_and_fails_a_fault(clause):
    """The limits go by a profile's name. These lose no packet, since Annex E's loss alone can cost L16 over 0.3."""
    options = {"profile": [f"dly_profile_{cycle_ms}msDRX_10pct_BLER_e2e.dat" for cycle_ms in (20, 40)]}
    for name in options["profile"]:
        Path(name).write_text("0\n0\n30\n")

    def judged(**fault):
        found = run(f"{clause}.10.4", options, **fault).values()
        return {(each.condition, name): verdict for each in found for name, verdict in verdicts(each).items()}

    good = judged()
    if clause == 10:  # fullband has no limit on quality
        assert [good.pop(key) for key in list(good) if key[1] == "quality_loss"] == ["skipped"] * 2
    late, shallow, dead = judged(output_delay_ms=200), judged(buffer="fixed", depth_ms=0), judged(wiring="open")
    faulty = {"total_delay_ms": late, "quality_loss": shallow, "missing_sentences": dead}
    assert set(good.values()) == {"pass"} and len(good) == (6 if clause == 10 else 8)
    assert {key: faulty[key[1]][key] for key in good} == dict.fromkeys(good, "fail")
