"""A gallery of devices with known faults. No test that should notice one may end in a pass, or in status 0."""

from pathlib import Path

import faulty_buffers
import numpy as np
import pytest
import rig
import soundfile
from command_line import voipbench, voipbench_json
from plans import result, sim, verdicts

from voipbench.harness import run
from voipbench.scenarios.procedures import PROCEDURES

QUICK = "--sentences", 4, "--calls", 1, "--jobs", 1
LOSS, JITTER = "constant:loss_percent=5", "gaussian:mean_ms=80,sigma_ms=20,loss_percent=2"


def buffer(name, **options):
    return ",".join([f"python:{faulty_buffers.__file__}:{name}", *(f"{key}={value}" for key, value in options.items())])


def failed(outcome):
    return {check.name for each in outcome.results for check in each.checks if check.verdict == "fail"}


def jitter(device, profile="reference", codec="pcmu", sentences=4):
    return run("jitter", device=device, profile=profile, codec=codec, sentences=sentences, calls=1, jobs=1)


GALLERY = {
    "late": (buffer("Sound", depth_ms=900), "jitter"),
    "late in sending": (sim(send_delay_ms=400), "jitter round-trip"),
    "mute": (sim(receive_gain_db=-200, send_gain_db=-200), "jitter skew round-trip dtmf"),
    "choppy": (buffer("Gapped", gap_ms=40, every_ms=100), "jitter skew"),
    "stuttering": (buffer("Gapped", gap_ms=80, every_ms=140), "dtmf"),
    "faint": (sim(receive_gain_db=-60), "jitter"),
    "noisy": (sim(preset="plain", receive_noise_db=0), "jitter"),
    "distorted": (sim(preset="plain", receive_distortion_percent=50), "jitter"),
    "deaf": (sim(receive_gain_db=-200), "jitter skew round-trip"),
    "dumb": (sim(send_gain_db=-200), "jitter skew round-trip"),
    "dying midway": (buffer("Gapped", gap_ms=10**6, every_ms=10**6, from_s=13), "jitter skew"),
    "cutting out": (buffer("Gapped", gap_ms=700, every_ms=4000, from_s=4.5), "jitter dtmf"),
    "off the clock": (sim(skew_ppm=200), "skew"),
}


@pytest.mark.parametrize(
    ("device", "test"),
    [
        pytest.param(device, test, id=f"{name}-{test}")
        for name, (device, tests) in GALLERY.items()
        for test in tests.split()
    ],
)
def test_no_bad_device_passes_a_basic_test(device, test):
    profile = ("--profile", "reference") if test in ("jitter", "dtmf") else ()
    found = voipbench_json("run", test, "--device", device, "--codec", "pcmu", *profile, *QUICK, status=(1, 3))
    assert {each["verdict"] for each in found["results"]} <= {"fail", "invalid"}


@pytest.mark.parametrize(
    "device",
    [
        buffer("Sound"),
        sim(preset="handsfree", receive_distortion_percent=5),
        rig.long(sim(preset="handset", receive_low_hz=300, receive_high_hz=3400, receive_noise_db=-30)),
        rig.long(sim(preset="plain", receive_idle_loss_db=30, build_up_ms=50)),
    ],
)
def test_an_ordinary_device_passes_them(device):
    outcome = run("jitter", "skew", device=device, profile=LOSS, codec="pcmu", sentences=4, calls=1, jobs=1)
    assert [each.verdict for each in outcome.results] == ["pass", "measured", "pass"]


def test_a_part_that_alone_breaks_a_limit_on_the_sum_fails_it():
    late, good = (jitter(buffer("Sound", depth_ms=depth_ms)).results[0] for depth_ms in (200, 60))
    assert verdicts(late)["total_delay_ms"] == "fail" and late.values["total_delay_ms"] is None
    assert good.checks[0].verdict == "skipped" and "leaves 130.0 ms for sending" in good.checks[0].reason
    dumb = jitter(sim(buffer="fixed", depth_ms=200, send_gain_db=-200)).results[0]
    assert verdicts(dumb)["total_delay_ms"] == "fail"


def test_a_poor_clean_call_fails_every_condition_that_counts_from_it():
    outcome = jitter(sim(preset="plain", receive_noise_db=0), "dly_profile_20msDRX_10pct_BLER_e2e")
    assert [each.verdict for each in outcome.results] == ["fail", "fail"]
    assert failed(outcome) == {"kept_quality_percent"}


def test_a_poor_codec_is_not_held_against_the_device():
    found = jitter("sim", codec="opus:6").results[0]
    assert found.values["mos"] < 3 and found.values["kept_quality_percent"] == pytest.approx(100, abs=2)


def test_fullband_quality_is_ours_to_judge_and_not_the_standards():
    shallow, profile = sim(buffer="fixed", depth_ms=20), "dly_profile_40msDRX_10pct_BLER_e2e"
    ours, theirs = run(
        "jitter", "ts26132:10.10.4", device=shallow, codec="opus", profile=profile, sentences=2, calls=1
    ).results[1::2]
    assert verdicts(ours)["quality_loss"] == "fail" and "voipbench" in ours.checks[1].source
    (check,) = (check for check in theirs.checks if check.name == "quality_loss")
    assert (check.verdict, check.reason) == ("skipped", "the plan has no limit for fullband")


@pytest.mark.parametrize(("profile", "for_s"), [(LOSS, 1000), (JITTER, 1000), (LOSS, 2), rig.long(JITTER, 2)])
def test_speech_that_the_network_delivered_must_be_played_under_any_profile(profile, for_s):
    outcome = jitter(buffer("MuteAfterALoss", for_s=for_s), profile)
    assert [each.verdict for each in outcome.results] == ["pass", "fail"] and failed(outcome) == {"missing_speech_s"}


@pytest.mark.parametrize("noise", [0, 3000])
def test_a_device_that_chops_or_garbles_the_speech_after_a_loss_fails(noise):
    outcome = jitter(buffer("SpoiltAfterALoss", noise=noise), LOSS)
    assert [each.verdict for each in outcome.results] == ["pass", "fail"] and failed(outcome) == {"missing_speech_s"}


@pytest.mark.parametrize(
    "device",
    [
        sim(buffer="fixed", depth_ms=60, output_delay_ms=100, concealment="none"),
        rig.long("sim"),
        rig.long(sim(max_depth_ms=1500, time_scaling="false")),
        rig.long(sim(buffer="fixed", depth_ms=20)),
    ],
)
def test_speech_that_the_network_took_is_not_held_against_the_device(device):
    outage, stall, step = np.full((3, 800), 20)
    outage[250:450], stall[290:440], step[300:] = -1, np.arange(3020, 20, -20), 400
    for name, delays_ms in (("outage", outage), ("stall", stall), ("step", step)):
        np.savetxt(f"{name}.dat", delays_ms, fmt="%d")
    outcome = jitter(device, ["outage.dat", "stall.dat", "step.dat", JITTER, "constant:loss_percent=70"])
    assert [each.verdict for each in outcome.results[1:]] == ["measured"] * 5
    assert outcome.result("outage").values["missing_sentences"] + outcome.result("outage").values["dropouts"] > 0


# One clause of each procedure that has a device in it, and what the clause listens to.
CLAUSES = {
    "call-delay": ("ts26132:8.10.1b", "send"),
    "wiring": ("tr26954:4", "both"),
    "pairs": ("tr26954:5.4", "receive"),
    "interruption": ("tr26954:A", "both"),
    "sensitivity": ("ts26132:8.2.6.2", "receive"),
    "loudness-in-noise": ("ts26132:8.2.2.3", "receive"),
    "idle-noise": ("ts26132:8.3.3", "send"),
    "sidetone-delay": ("ts26132:9.5.4", None),
    "stability": ("es202740:7.1.12", "both"),
    "echo-loss": ("ts26132:8.7.5", "both"),
    "distortion": ("ts26132:8.8.1.electrical", "send"),
    "double-talk": ("ts26132:8.11.electrical", "both"),
    "ambient-noise": ("ts26132:8.12.2", "send"),
    "noise-transparency": ("ts26132:G.2.wideband", "send"),
    "echo-transparency": ("ts26132:G.3.wideband", "both"),
    "ear-position": ("ts26132:H.wideband", "receive"),
    "loudness-range": ("p1100:12.2.2", "send"),
    "wireless-level": ("p1100:12.1.calibration", "send"),
    "harmonics": ("es202740:7.1.3", "send"),
    "out-of-band": ("es202740:7.1.9", "receive"),
    "duplex": ("es202740:8.5.1", "both"),
    "combs": ("es202740:8.5.3", "both"),
    "activation": ("es202740:8.5.5.1", "send"),
    "switching-range": ("p1100:11.11.8.3.car", "both"),
    "echo-over-time": ("es202740:8.5.6.1", "both"),
    "echo-spectrum": ("es202740:8.5.6.2", "both"),
    "background": ("p1100:11.13.2.car", "both"),
    "listening": ("p1100:11.5.2.car", "receive"),
    "digital-quality": ("p1100:8.2.3", "send"),
    "buffer-adjustment": ("es202740:8.5.7.4", "receive"),
    "call-quality": ("ts103189:QoS_Voice_el_01", "both"),
    "path-delay": ("ts103189:QoS_Voice_el_04", "both"),
    "overlap": ("ts103189:QoS_Voice_ac_el_08", "both"),
    "qualification": ("ts103189:QoS_Voice_el_qualification", "both"),
}
QUICK_CLAUSES = "call-delay", "pairs", "listening"


def codec_of(test):
    return "pcmu" if test.startswith("p1100") else "g722"


def test_the_gallery_has_a_clause_of_every_procedure_that_listens_to_a_device():
    others = {
        "jitter",
        "minimum-performance",  # its bad devices are in test_ts26114.py
        "skew",
        "round-trip",
        "dtmf",
        "server",  # its bad servers are in test_server.py
        "send-file",
        "microphone",
        "call-setup",
        "video",
        "questionnaire",
        "left-open",
    }
    assert CLAUSES.keys() | others == PROCEDURES.keys()


@pytest.mark.parametrize(
    ("test", "way"),
    [
        pytest.param(test, way, marks=() if procedure in QUICK_CLAUSES else pytest.mark.long)
        for procedure, (test, ways) in CLAUSES.items()
        for way in ("send", "receive")
        if ways in (way, "both")
    ],
)
def test_a_device_that_is_dead_one_way_never_ends_in_status_0(test, way):
    dead = sim(**{f"{way}_gain_db": -200})
    found = voipbench_json("run", test, "--device", dead, "--codec", codec_of(test), *QUICK, status=(1, 3))
    assert "pass" not in {each["verdict"] for each in found["results"]}


@pytest.mark.parametrize("test", ["ts26132:8.6", rig.long("ts26132:9.5.1")])
def test_a_figure_that_a_dead_device_would_have_too_passes_nothing(test):
    codec = "l16:512" if test.endswith("9.5.1") else "g722"
    assert run(test, codec=codec, sentences=4).results[0].checks[0].verdict in ("pass", "met")
    dead = run(test, device=sim(wiring="open"), codec=codec, sentences=4)
    assert dead.verdict == "measured" and dead.results[0].checks[0].verdict == "skipped"


@pytest.mark.parametrize(
    "test",
    [
        "ts26132:8.2.2.1",
        *map(
            rig.long,
            ("tr26954:5.3", "p1100:12.2.2", "p1100:11.5.1.car", "es202740:8.5.7.4", "ts103189:QoS_Voice_el_01"),
        ),
    ],
)
def test_a_device_that_dies_before_the_end_of_the_speech_fails(test):
    """Its recordings are those of a good device, with the last third turned to silence."""
    voipbench("run", test, "--codec", codec_of(test), *QUICK, "--out", "out", status=(0, 1))
    assert not any(
        "missing" in (each["reason"] or "") for each in voipbench_json("report", "out", status=(0, 1))["results"]
    )
    for path in Path("out/calls").glob("*/*/*_out.flac"):
        samples, rate = soundfile.read(path)
        samples[round(0.62 * len(samples)) :] = 0
        soundfile.write(path, samples, rate, "PCM_24")
    assert "speech is missing" in voipbench_json("report", "out", status=(1, 3))["results"][0]["reason"]


def test_advice_is_met_or_missed_and_decides_nothing():
    good, bad = (result("es202740:7.1.9", codec="g722", alias_loss_db=loss_db) for loss_db in (70, 30))
    assert [(each.verdict, each.checks[0].verdict) for each in (good, bad)] == [
        ("measured", "met"),
        ("measured", "missed"),
    ]
    ours, theirs = run("skew", "ts26132:8.10.5", device=sim(skew_ppm=80), codec="g722", sentences=4).results
    assert (ours.verdict, theirs.verdict, verdicts(theirs)["skew_ppm"]) == ("fail", "measured", "missed")


@pytest.mark.parametrize(("early_ms", "status"), [(10, 0), (30, 3), (55, 3)])
def test_a_send_delay_that_no_device_can_have_is_invalid(early_ms, status):
    """`sim` sends 40 ms after the sound, in packets of 20 ms. Its recording is moved as a wrong time base would."""
    voipbench("run", "ts26132:8.10.1b", "--codec", "g722", *QUICK, "--out", "out")
    (path,) = Path("out/calls").glob("*/*/network_out.flac")
    samples, rate = soundfile.read(path)
    soundfile.write(path, np.roll(samples, -early_ms * rate // 1000), rate, "PCM_24")
    (found,) = voipbench_json("report", "out", status=status)["results"]
    assert ("time base is wrong" in (found["reason"] or "")) == bool(status)
