import csv
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import rig
import soundfile
from scipy import signal

from voipbench.analysis import SignalError, quality_score
from voipbench.analysis.quality.score import assess
from voipbench.analysis.signal import resample
from voipbench.rtp.codecs import to_pcm
from voipbench.rtp.codecs.amr import AmrWb
from voipbench.rtp.concealment import decode_all


def pairs(rate, source=None):
    return np.split(rig.speech(rate, 8, source and rig.test_data(source)), 4)


@cache
def coded(spec, source):
    codec = rig.codec(spec)
    return [(pair, codec.encode(to_pcm(pair))) for pair in pairs(codec.sample_rate, source)]


def degraded_pairs(spec, loss_percent=0, concealment="auto", source=None, rounds=1):
    """A higher loss rate loses the same frames as a lower one, and more."""
    for seed, (pair, frames) in enumerate(coded(spec, source) * rounds):
        kept = np.random.default_rng(seed).random(len(frames)) >= loss_percent / 100
        payloads = [frame.payload if keep else None for frame, keep in zip(frames, kept, strict=True)]
        yield pair, decode_all(rig.codec(spec), payloads, concealment) / 32768


def mean_score(spec, *arguments, **options):
    return np.mean(
        [quality_score(*pair, rig.codec(spec).sample_rate) for pair in degraded_pairs(spec, *arguments, **options)]
    )


@pytest.mark.parametrize("source", [None, rig.long("speech/p501"), rig.long("speech/arctic")])
@pytest.mark.parametrize("spec", rig.CODEC_CASES)
def test_the_score_falls_with_loss_and_concealment_beats_silence(spec, source):
    scores = {loss: mean_score(spec, loss, source=source) for loss in (0, 1, 3, 5, 10, 20)}
    assert np.all(np.diff(list(scores.values())) < 0), scores
    for loss in (3, 10):
        assert scores[loss] > mean_score(spec, loss, "none", source=source) + 0.1


@pytest.mark.parametrize("source", [None, rig.long("speech/p501"), rig.long("speech/arctic")])
def test_amr_wb_modes_come_in_the_order_of_their_bit_rates(source):
    scores = np.array([mean_score(f"amr-wb:{rate}", source=source) for rate in AmrWb.bitrates])
    assert np.all(scores > np.maximum.accumulate(scores) - 0.05), scores
    assert scores[-1] > scores[0] + 0.3


HARMLESS = {
    "a short delay": lambda x: rig.delayed(x, 5.4),
    "half a second": lambda x: np.pad(x, (8000, 0)),
    "two seconds": lambda x: np.pad(x, (32000, 0)),
    "twenty seconds": lambda x: np.pad(x, (320_000, 0)),
    "10 dB more": lambda x: x * 3.162,
    "10 dB less, in 16 bits": lambda x: to_pcm(x / 3.162),
    "inverted, with an offset": lambda x: 0.01 - x,
    "100 ppm slow": lambda x: signal.resample(np.pad(x, (0, 2000)), 130_013),
    "100 ppm fast": lambda x: signal.resample(np.pad(x, (0, 2000)), 129_987),
    "a longer pause": lambda x: np.insert(x, 64000, np.zeros(3200)),
    "a shorter pause": lambda x: np.delete(x, slice(63500, 64500)),
}


@pytest.mark.parametrize("change", HARMLESS)
@pytest.mark.parametrize(
    ("spec", "loss_percent", "source"),
    [
        ("l16", 0, None),
        ("amr-wb", 3, None),
        ("g722", 0, "speech/p501"),
        ("l16", 0, "speech/p501"),
        ("l16", 0, "speech/arctic"),
    ],
)
def test_what_listeners_do_not_hear_does_not_move_the_score(change, spec, loss_percent, source):
    for reference, degraded in degraded_pairs(spec, loss_percent, source=source):
        before = quality_score(reference, degraded, 16000)
        assert quality_score(reference, HARMLESS[change](degraded), 16000) == pytest.approx(before, abs=0.05)


@pytest.mark.parametrize("rate", [22050, 32000, 44100, 48000])
def test_the_sample_rate_does_not_matter(rate):
    reference, degraded = next(degraded_pairs("g722", 3))
    score = quality_score(resample(reference, 16000, rate), resample(degraded, 16000, rate), rate)
    assert score == pytest.approx(quality_score(reference, degraded, 16000), abs=0.05)


def test_changes_of_delay_inside_a_word_are_heard():
    reference = pairs(16000)[0]
    loudest = int(np.argmax(np.abs(reference)))
    assert quality_score(reference, np.insert(reference, loudest, np.zeros(1600)), 16000) < 4.3
    assert quality_score(reference, np.delete(reference, slice(loudest, loudest + 4800)), 16000) < 4.0


def test_the_ends_of_the_scale():
    reference, other = pairs(16000)[:2]
    assert quality_score(reference, reference, 16000) == pytest.approx(4.64, abs=0.01)
    assert quality_score(reference, 0 * reference, 16000) == 1
    assert quality_score(reference, other, 16000) < 1.4
    assert quality_score(reference, np.random.default_rng(0).normal(size=128000), 16000) < 1.4
    assert quality_score(reference, reference[:64000], 16000) < 1.6
    narrow = signal.resample_poly(signal.resample_poly(reference, 1, 2), 2, 1)
    assert quality_score(reference, narrow, 16000) == pytest.approx(3.7, abs=0.4)


def test_long_speech_is_scored_by_pair_and_a_silent_pair_counts():
    reference = rig.speech(8000, 40)
    degraded = reference.copy()
    degraded[128_000:192_000] = 0
    assert quality_score(reference, np.pad(degraded, (9000, 0)), 8000) == pytest.approx((19 * 4.64 + 1) / 20, abs=0.02)


@pytest.mark.parametrize(
    ("reference", "rate"),
    [(np.zeros(16000), 16000), (np.ones(16000), 16000), (np.arange(100.0), 16000), (np.arange(9000.0), 4000)],
)
def test_an_unusable_reference_is_bad_input(reference, rate):
    with pytest.raises(SignalError):
        quality_score(reference, np.arange(16000.0), rate)


def test_distortion_lies_where_the_damage_is():
    reference = pairs(16000)[0]
    at = int(np.argmax(np.abs(reference))) // 160
    degraded = reference.copy()
    degraded[160 * at : 160 * (at + 4)] = 0
    distortion = assess(reference, np.pad(degraded, (777, 0)), 16000).distortion
    assert len(distortion) == 800
    assert distortion[at - 2 : at + 7].sum() > 0.99 * distortion.sum() > 10


@pytest.mark.parametrize(
    ("spec", "loss_percent", "expected"), [("pcmu", 0, 4.237), ("pcmu", 5, 3.657), ("g722", 10, 2.698)]
)
def test_version_1_keeps_its_numbers(spec, loss_percent, expected):
    """Not a truth but a promise: if this moves, the change is a new version."""
    assert mean_score(spec, loss_percent) == pytest.approx(expected, abs=0.005)


@pytest.mark.long
def test_a_talker_that_the_fit_has_not_seen_is_scored_as_listeners_do():
    script = Path(__file__).parents[2] / "benchmarks" / "fit_quality.py"
    output = subprocess.check_output([sys.executable, script, rig.test_data("listening")], text=True)
    overall, choppy = next(line for line in output.splitlines() if line.startswith("talker held out")).split()[3:5]
    assert float(overall) >= 0.90
    assert float(choppy) >= 0.88


def test_the_shipped_coefficients_predict_the_listeners():
    folder = rig.test_data("listening")
    rows = list(csv.DictReader((folder / "scores.csv").read_text().splitlines()))[::3]
    scores = [
        quality_score(*(soundfile.read(folder / row[role])[0] for role in ("reference", "degraded")), 16000)
        for row in rows
    ]
    assert np.sqrt(np.mean((np.array(scores) - [float(row["listener_mos"]) for row in rows]) ** 2)) < 0.45
