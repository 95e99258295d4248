"""Against closed forms."""

import numpy as np
import pytest
from pytest import approx

from voipbench.analysis import relative
from voipbench.analysis.floor import Floor
from voipbench.analysis.quality.stability import stability_percent
from voipbench.analysis.separation import linear_path, speech_component, without_path, without_sidetone
from voipbench.analysis.signal import band_limit, block_powers
from voipbench.analysis.spectra import prominences_db, spectrum_of


def noise(seed, length):
    return np.random.default_rng(seed).standard_normal(length)


@pytest.mark.parametrize(
    ("scores", "percent"), [([4, 4.1, 4], 100), ([4, 4.15], 75), ([4, 4.3, 4.3], 62.5), ([4, 3.6, 4], 0), ([4, 2], 0)]
)
def test_stability_weighs_the_gaps_as_clause_11_6_1_2_does(scores, percent):
    assert stability_percent(scores) == approx(percent, abs=1e-6)


def test_the_speech_component_has_the_gain_and_not_the_echo():
    speech, echo = noise(1, 16000), noise(2, 16000)
    assert speech_component(speech, echo, 0.5 * (speech + echo)) == approx(0.5 * speech, abs=0.01)


def test_a_fixed_path_is_taken_out():
    mouth, far = noise(1, 240_000), noise(2, 240_000)
    heard = far + 2 * np.pad(mouth, (20, 0))[:-20]
    left = without_path(heard, mouth, linear_path(heard, mouth, 8000), 8000) - far
    assert 10 * np.log10(np.var(left)) < -20


@pytest.mark.parametrize("gain", [0, 30])
def test_a_path_that_is_learnt_from_a_narrower_signal_adds_no_noise(gain):
    probe, later, room = band_limit(noise(1, 32000), 16000, 300, 3000), noise(2, 32000), noise(3, 64000)
    mouth = np.concatenate([probe, later])
    heard = room + gain * band_limit(mouth, 16000, 500, 2000)
    left = without_sidetone(heard, mouth, [slice(0, 32000)], 16000)
    assert np.var(left[32000:]) == approx(1, abs=0.25)


@pytest.mark.parametrize("over_noise_db", [-10, 0, 15, 30])
def test_the_bounds_of_a_level_hold_the_signals_own(over_noise_db):
    signal, room = noise(1, 80_000) * 10 ** (over_noise_db / 20), noise(2, 80_000)
    levels_db = Floor.of(block_powers(noise(3, 80_000), 200)).levels_db(block_powers(signal + room, 200))
    true_db = 10 * np.log10(block_powers(signal, 200))
    assert np.mean((levels_db.least <= true_db) & (true_db <= levels_db.most)) > 0.95
    assert (np.median(levels_db.most - levels_db.least) < 1.5) == (over_noise_db > 0)


def test_a_spectrum_adds_up_to_the_power_and_shows_a_tone():
    signal = noise(1, 480_000) + np.sin(2 * np.pi * 3000 / 48000 * np.arange(480_000))
    spectrum = spectrum_of(signal, 48000, 8192)
    assert spectrum.power() == approx(1.5, rel=0.01)
    inside = spectrum.within(100, 8000)
    # A Hann window puts two thirds of the tone's 0.5 into one bin, and the noise has 1/4096 in each.
    assert prominences_db(inside).max() == approx(10 * np.log10(4096 / 3), abs=1)


def test_the_relative_approach_finds_a_step_and_not_the_steady_sound_after_it():
    tone = np.sin(2 * np.pi * 1000 / 48000 * np.arange(3 * 48000)) * np.repeat([0.1, 0.1, 1], 48000)
    peaks_db = relative.surprises_db(tone).max(axis=1)
    assert not peaks_db[75:299].any() and peaks_db[300:310].max() > 6 and not peaks_db[375:].any()
