"""A device that passes no speech has no echo, no gap and no loss of quality. None of that may count for it."""

from pathlib import Path

import numpy as np
import pytest
import rig
import soundfile
from command_line import voipbench_json
from plans import result, results, verdicts

SILENT = {"wiring": "open", "send_noise_db": "none", "receive_noise_db": "none"}
HISSING = {"wiring": "open", "send_noise_db": -30, "receive_noise_db": -30}


def is_unknown(found, name):
    return found.values[name] is None and found.reasons[name]


@pytest.mark.parametrize("device", [rig.long(SILENT), HISSING], ids=["silent", "hissing"])
@pytest.mark.parametrize(
    ("test", "names"),
    [
        ("jitter", "quality_loss max_quality_loss"),
        ("tr26954:5.3", "quality_loss quality_loss_interval"),
        rig.long("tr26954:6.6", "quality_loss first_pair_loss handover_loss send_handover_loss"),
        ("tr26954:A", "interruption_ms send_interruption_ms"),
        ("ts26132:8.2.6.1", "sjlr_db"),
        ("ts26132:8.3.3", "noise_dbm0"),
        ("ts26132:8.7.5", "echo_loss_db"),
        ("ts26132:8.8.1.electrical", "sdr_db"),
        rig.long("ts26132:8.11.electrical", "full_duplex_percent"),
        rig.long("p1100:8.2.3", "mos s1_mos"),
        rig.long("p1100:11.3.3.car", "speech_over_noise_db"),
        rig.long("p1100:11.6.1.car", "stability_percent"),
        ("p1100:11.9.car", "harmonic_percent"),
        rig.long("p1100:11.11.2.car", "echo_variation_db"),
        ("p1100:11.11.3.car", "echo_gains_db"),
        ("p1100:11.11.8.1.car", "activation_dbpa"),
        rig.long("p1100:11.11.8.3.car", "switching_range_db"),
        rig.long("p1100:11.12.3.car", "duplex_category"),
    ],
)
def test_a_dead_device_gets_no_figure(test, names, device):
    for found in results(test, codec="pcmu" if test.startswith("p1100") else "g722", options={"calls": 1}, **device):
        assert "pass" not in verdicts(found).values() and found.verdict != "skipped"
        assert all(is_unknown(found, name) for name in found.values.keys() & set(names.split()))
    assert found.values.keys() >= set(names.split())


def test_two_dead_terminals_score_worst_and_are_not_stable():
    found = results("ts103189:QoS_Voice_el_01", codec="g722", **HISSING)[0]
    assert found.values["mos"] < 1.2 and is_unknown(found, "stability_percent")


@pytest.mark.parametrize("clause", ["10.1.6", "10.2.4", "10.2.5"])
def test_an_unplugged_microphone_passes_nothing(clause):
    found = result(f"p1100:{clause}", codec="pcmu", microphone_mv_per_pa=1e-6)
    assert found.verdict == "invalid" and not {"pass", "met"} & set(verdicts(found).values())


@pytest.mark.parametrize("muted", ["send_gain_db", "receive_gain_db"])
def test_stability_loss_of_a_muted_device(muted):
    def doubts(**parameters):
        return [caveat for caveat in result("ts26132:8.6", **parameters).caveats if "muted" in caveat]

    assert doubts(**{muted: -200}) and not doubts()
    Path("wired.toml").write_text('[[test]]\nid = "loop"\nprocedure = "stability"\n')
    assert result("wired.toml").values["stability_loss_db"] > 20
    assert is_unknown(result("wired.toml", **{muted: -200}), "stability_loss_db")


def test_a_test_that_cannot_be_evaluated_leaves_the_others_their_results():
    results("ts26132:8.2.6.1", "ts26132:8.10.1b", codec="g722", options={"out": "out", "calls": 1})
    longest = max(Path("out/signals").iterdir(), key=lambda path: soundfile.info(path).frames)
    soundfile.write(longest, np.zeros(soundfile.info(longest).frames), 48000)
    rating, delay = voipbench_json("report", "out", status=3)["results"]
    assert "reference is silent" in rating["reason"] and delay["values"]["send_delay_ms"] == pytest.approx(
        41.375, abs=0.1
    )


def test_a_rating_of_noise_is_not_given_as_sidetone():
    dead = result("ts26132:8.5.1", **HISSING)
    assert "no sidetone" in is_unknown(dead, "stmr_db") and "pass" not in verdicts(dead).values()
    assert result("ts26132:8.5.1").values["stmr_db"] > 15


def test_the_level_at_the_ear_needs_quiet_pauses():
    quiet, noisy = (result("p1100:11.3.3.car", codec="pcmu", receive_noise_db=db) for db in (-50, -12))
    assert quiet.values["speech_over_noise_db"] > 6
    assert "P.56 counts them as speech" in is_unknown(noisy, "speech_over_noise_db")
