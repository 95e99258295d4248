"""Signals with a closed-form answer, through the functions and the `analyze` commands."""

import json
from pathlib import Path

import numpy as np
import pytest
import rig
import soundfile
from command_line import refusal, voipbench_json
from pytest import approx
from scipy import signal

from voipbench import analysis
from voipbench.analysis.css import flat_noise, looped_css
from voipbench.analysis.curves import fit_between, weighting_db

RATE = 48000


def sine(hz, level_dbov, seconds=1.0):
    return 2**0.5 * 10 ** (level_dbov / 20) * np.sin(2 * np.pi * hz * np.arange(round(seconds * RATE)) / RATE)


def analyze(command, *signals, rate=RATE, options=()):
    paths = [f"{number}.wav" for number in range(len(signals))]
    for path, samples in zip(paths, signals, strict=True):
        soundfile.write(path, samples, rate, subtype="FLOAT")
    return voipbench_json("analyze", command, *paths, *options)


def burst():
    return np.pad(np.tile(0.1 * flat_noise(4096, RATE, (100, 8000), 11), 3), (4800, 48000))


def test_the_response_of_scipys_filter_is_read_from_speech_that_starts_late():
    speech, sos = rig.speech(16000, 4), signal.butter(2, (300, 3400), "band", fs=16000, output="sos")
    Path("ear.csv").write_text("Hz;dB\n100;1,5\n8000;1,5\n")
    heard = np.pad(signal.sosfilt(sos, speech), (9000, 0))
    found = analyze("response", speech, heard, rate=16000, options=("--correction", "ear.csv"))
    hz, gains_db = np.array(found["frequencies_hz"]), np.array(found["gains_db"], float)
    inside = (hz >= 200) & (hz <= 5000)
    true_db = 20 * np.log10(np.abs(signal.sosfreqz(sos, hz[inside], fs=16000)[1]))
    assert gains_db[inside] == approx(true_db + 1.5, abs=0.2)


def test_a_rating_with_ones_own_weights_is_the_formulas():
    speech = rig.speech(16000, 2)
    Path("weights.txt").write_text("800 40\n1000 40\n1250 40\n")
    found = analyze("loudness", speech, speech / 2, rate=16000, options=("--weights", "weights.txt"))
    assert found == {
        "rating_db": approx(6.02 + 40 - 10 / 0.175 * np.log10(3), abs=0.01),
        "reason": None,
        "indicative": False,
        "missing_s": 0,
    }
    assert analyze("loudness", speech, speech / 2, rate=16000)["rating_db"] == approx(6.02, abs=0.1)


def test_the_a_weighting_is_iec_61672s_table():
    assert weighting_db("A", np.array([100, 1000, 3981, 10000])) == approx([-19.1, 0, 1.0, -2.5], abs=0.06)


def test_noise_is_the_power_in_the_range_and_a_peak_is_its_own_level_between_bins():
    noise = np.random.default_rng(0).normal(0, 0.001, 4 * RATE)
    found = analyze("noise", noise, options=("--weighting", "none", "--high-hz", 12100))
    assert found["level_dbov"] == approx(-60 - 3.01, abs=0.1)
    peaked = analysis.idle_noise(noise + sine(1002.9, -45, 4), RATE)
    assert (peaked.peak_dbov, peaked.peak_hz) == (approx(-45, abs=0.1), approx(1003, abs=3))


def test_distortion_is_weighted_and_leaves_out_the_tones_octave():
    """800 Hz is weighted by 0 dB, and 2 kHz by -3 dB."""
    assert analysis.signal_to_distortion(sine(400, -10) + sine(800, -50), RATE, 400) == approx(40, abs=0.1)
    assert analyze("distortion", sine(1020, -10) + sine(1200, -30) + sine(2000, -50))["sdr_db"] == approx(43, abs=0.1)
    assert analyze("distortion", np.random.default_rng(0).normal(0, 0.01, RATE))["sdr_db"] is None


def test_echo_loss_is_the_mean_power_ratio_over_log_frequency():
    """For a gain of g f / 1 kHz, the mean from a to b is g² (b² - a²) / (2 ln(b / a))."""
    played = np.random.default_rng(0).normal(0, 0.1, 4 * 16000)
    echo = np.fft.irfft(np.fft.rfft(played) * 0.01 * np.fft.rfftfreq(len(played), 1 / 16))
    true_db = 40 - 10 * np.log10((6.7**2 - 0.3**2) / (2 * np.log(6.7 / 0.3)))
    found = analyze("echo-loss", played, np.pad(echo, (3000, 0)), rate=16000, options=("--skip-s", 1))
    assert found["echo_loss_db"] == approx(true_db, abs=0.2)
    assert "at least 1 s more than the 17 s" in refusal("analyze", "echo-loss", "0.wav", "1.wav")


def test_stability_loss_is_the_least_loss_at_any_frequency():
    """Two paths of -20 and -26 dB are in phase at some frequencies."""
    echo = 0.1 * np.pad(burst(), (9000, 100)) + 0.05 * np.pad(burst(), (9100, 0))
    assert analyze("stability", burst(), echo)["stability_loss_db"] == approx(-20 * np.log10(0.15), abs=0.1)


def test_sidetone_delay_is_read_between_samples():
    heard = 0.03 * rig.delayed(burst(), 30)[: len(burst())] + 0.1 * rig.delayed(burst(), 180.4)[: len(burst())]
    assert analysis.sidetone_delay(burst(), heard, RATE).delay_ms == approx(180.4 / 48, abs=0.01)
    found = analyze("sidetone-delay", burst(), heard, options=["--direct-sound"])
    assert found["sidetone_delay_ms"] == approx(150.4 / 48, abs=0.01)
    with pytest.raises(analysis.SignalError, match="repeats every"):
        analysis.sidetone_delay(rig.speech(RATE, 1), heard, RATE)


def test_noise_reduction_is_by_how_much_the_noise_fell():
    speech = rig.speech(16000, 3)
    noise = np.random.default_rng(0).normal(0, 0.003, len(speech))
    found = analyze("noise-reduction", speech, speech + noise, np.pad(speech + noise / 4, (800, 0)) / 2, rate=16000)
    assert found["noise_reduction_db"] == approx(12.04, abs=0.2)


def test_annex_b_gives_the_figures_of_the_standards_listing():
    folder = rig.test_data("expected/annex_b")
    files = [folder / f"{name}.flac" for name in ("send", "near_end", "far_end")]
    found = voipbench_json("analyze", "echo-control", *files)["segments"]
    for ours, theirs in zip(found, json.loads((folder / "expected.json").read_text())["segments"], strict=True):
        for name, expected in theirs.items():
            assert ours[name]["activity"] == approx(expected["activity"], abs=0.002)
            assert ours[name]["shares"] == approx(expected["shares"], abs=0.002)
            levels_db = {category: ours[name]["mean_level_db"][category] for category in expected["mean_level_db"]}
            assert levels_db == approx(expected["mean_level_db"], abs=0.1)


@pytest.mark.parametrize(("gain_db", "category"), [(0, "A1"), (-8, "A2"), (-25, "D"), (10, "G")])
def test_annex_b_puts_a_steady_change_of_level_in_its_category(gain_db, category):
    near, far = (np.random.default_rng(seed).normal(0, 0.05, 5 * 16000) for seed in (1, 2))
    (segment,) = analysis.echo_control(near * 10 ** (gain_db / 20), near, far, 16000)
    assert segment.double_talk.shares[category] == approx(1, abs=0.002)
    assert segment.single_talk.shares["A1"] is None


@pytest.mark.parametrize("rate", [8000, 16000, 44100, 48000])
@pytest.mark.parametrize("noise_dbov", [-200, -50])
def test_a_gap_is_read_to_three_intervals_also_with_comfort_noise(rate, noise_dbov):
    for gap_ms in (10, 87, 450):
        heard = looped_css(rate, 3) * 10 ** (-22 / 20)
        size = round(gap_ms * rate / 1000)
        heard[rate + 13 :][:size] = np.random.default_rng(0).normal(0, 10 ** (noise_dbov / 20), size)
        found = analysis.interruption(np.pad(heard, rate // 2), rate)
        assert (found.interruption_ms, 1000 * found.start_s, found.gaps) == approx((gap_ms, 1500, 1), abs=3 * 1.4)
    assert analyze("interruption", heard, rate=rate)["interruption_ms"] == approx(450, abs=3 * 1.4)


def test_a_floating_mask_moves_to_where_the_curve_has_most_room():
    curve, lower, upper = np.array([20.0, 26, 23]), np.array([-5, -5, np.nan]), np.full(3, 5.0)
    assert fit_between(curve, lower, upper, floating=True) == (2, 23)
    assert fit_between(curve, lower, upper, floating=False) == (-21, 0)
