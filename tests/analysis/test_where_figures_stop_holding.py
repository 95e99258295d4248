"""A figure is right, or it is None."""

import numpy as np
import pytest
import rig

from voipbench.analysis import frequency_response, interruption, loudness_rating, sentence_delays, speech_level
from voipbench.analysis.css import looped_css
from voipbench.analysis.level import why_too_noisy
from voipbench.profiles import Constant


def noisy(signal, snr_db, seed=0):
    return signal + np.random.default_rng(seed).normal(0, 0.078 * 10 ** (-snr_db / 20), len(signal))


@pytest.mark.parametrize(("snr_db", "known"), [(-10, [8]), (-18, range(8)), (-30, [0])])
def test_delay_in_noise(snr_db, known):
    speech = rig.speech(16000)
    found = sentence_delays(speech, noisy(np.pad(speech, (800, 0)), snr_db), 16000)
    delays_s = [each.delay_s for each in found if not each.reason]
    assert len(delays_s) in known and delays_s == pytest.approx([0.05] * len(delays_s), abs=1e-4)


@pytest.mark.parametrize(("spec", "percent", "seed"), [("g722", 95, 0), ("opus:6", 70, 2), ("amr-wb", 80, 0)])
def test_delay_with_most_packets_lost(spec, percent, seed):
    result, _ = rig.jitter_on_sim(
        Constant(loss_percent=percent, seed=seed).profile(), spec, 8, buffer="fixed", depth_ms=60
    )
    assert result.values["delay_ms"] is None and "too many packets were lost" in result.reasons["delay_ms"]
    assert result.values["sentence_delays_ms"] == [None] * 8


def test_delay_with_half_the_packets_lost():
    result, _ = rig.jitter_on_sim(Constant(loss_percent=50).profile(), "g722", 8, buffer="fixed", depth_ms=60)
    assert result.values["sentence_delays_ms"] == pytest.approx([60] * 8, abs=0.2)


@pytest.mark.parametrize(("snr_db", "has_all_bands", "has_rating"), [(40, 1, 1), (20, 0, 1), (5, 0, 0)])
def test_response_and_loudness_in_noise(snr_db, has_all_bands, has_rating):
    speech = rig.speech(16000)
    response = frequency_response(speech, noisy(speech, snr_db), 16000, bands_per_octave=3)
    assert np.nanmax(np.abs(response.gains_db)) < 0.6 and np.isnan(response.gains_db).any() != has_all_bands
    assert loudness_rating(response, "junction") == (pytest.approx(0, abs=0.2) if has_rating else None)


@pytest.mark.parametrize("snr_db", [40, 21, 20, 19, 18, 15, 10, 0, -20])
def test_speech_level_in_noise(snr_db):
    speech = noisy(rig.speech(16000), snr_db)
    level_dbov = speech_level(speech, 16000).active_level_dbov
    reason = why_too_noisy(speech, 16000, level_dbov)
    assert level_dbov == pytest.approx(-22.15, abs=0.1) or reason
    assert snr_db < 20 or not reason


@pytest.mark.parametrize(("under_db", "known"), [(25, [5]), (18, [5]), (16, range(6)), (14, [0]), (10, [0]), (6, [0])])
def test_a_gap_that_noise_fills(under_db, known):
    signal = 0.078 * looped_css(8000, 3)
    assert interruption(noisy(signal, under_db), 8000).interruption_ms == 0
    signal[12000:12800] = 0
    found = [interruption(noisy(signal, under_db, seed), 8000) for seed in range(5)]
    gaps_ms = [each.interruption_ms for each in found if "hide the gap" not in (each.reason or "")]
    assert len(gaps_ms) in known and gaps_ms == pytest.approx([100] * len(gaps_ms), abs=4.2)
