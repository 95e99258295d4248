"""The `analyze` and `profile` commands, and the speech folder."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import rig
import soundfile
from command_line import refusal, voipbench, voipbench_json
from scipy import signal

from voipbench.analysis import speech_level
from voipbench.harness.inputs.speech.rankings import SHIPPED, ranking, ranking_key
from voipbench.harness.inputs.speech.sentences import load_speech
from voipbench.profiles import read_profile
from voipbench.rtp import get_codec
from voipbench.rtp.codecs import to_pcm
from voipbench.rtp.concealment import decode_all
from voipbench.scenarios.sensitivity import rank_frames

ANNEX_F = "dly_artificial_volte_profile"


@pytest.fixture
def recording():
    reference = rig.speech(16000, 2)
    soundfile.write("reference.wav", reference, 16000)
    damaged = 0.5 * np.pad(reference, (1234, 0))
    damaged[30000:30640] = 0
    return damaged


def measured(name):
    delay, quality = (voipbench_json("analyze", what, "reference.wav", name) for what in ("delay", "quality"))
    return [*delay["delays_ms"], quality["mos"], voipbench_json("analyze", "level", name)["active_level_dbov"]]


def test_every_ordinary_audio_format_gives_the_same_values(recording):
    soundfile.write("plain.wav", recording, 16000, "PCM_24")
    expected = measured("plain.wav")
    assert expected[:2] == pytest.approx([77.125] * 2, abs=0.01)
    assert expected[3] == pytest.approx(-28.2, abs=0.2)
    soundfile.write("extensible.wav", recording, 16000, "PCM_24", format="WAVEX")
    soundfile.write("rf64.wav", recording, 16000, "FLOAT", format="RF64")
    soundfile.write("stereo.flac", np.stack([recording, recording], axis=1), 16000)
    soundfile.write("right.wav", np.stack([0 * recording, recording], axis=1), 16000)
    soundfile.write("cd.wav", signal.resample(np.pad(recording, (0, 766)), 358_313), 44100)
    for name in ("extensible.wav", "rf64.wav", "stereo.flac", "right.wav", "cd.wav"):
        assert measured(name) == pytest.approx(expected, abs=0.05), name


def test_channels_that_differ_must_be_chosen(recording):
    soundfile.write("two.wav", np.stack([recording[::-1], recording], axis=1), 16000)
    assert "--channel" in refusal("analyze", "delay", "reference.wav", "two.wav")
    found = voipbench_json("analyze", "delay", "reference.wav", "two.wav", "--channel", 2)
    assert found["delays_ms"] == pytest.approx([77.125] * 2, abs=0.01)


def test_raw_pcm_and_an_unfinished_header(recording):
    data = Path("reference.wav").read_bytes()
    expected = voipbench_json("analyze", "level", "reference.wav")
    Path("speech.raw").write_bytes(data[44:])
    Path("cut.wav").write_bytes(data[:40] + bytes(4) + data[44:])
    assert "--raw-rate" in refusal("analyze", "level", "speech.raw")
    assert voipbench_json("analyze", "level", "speech.raw", "--raw-rate", 16000) == expected
    done = voipbench("analyze", "level", "cut.wav", "--json")
    assert (json.loads(done.stdout), "never finished" in done.stderr) == (expected, True)


def test_silence_is_bad_input_as_a_reference_and_a_dropout_as_a_recording(recording):
    soundfile.write("silent.wav", 0 * recording, 16000)
    for command in ("delay", "skew", "quality"):
        assert "silent.wav: the reference is silent" in refusal("analyze", command, "silent.wav", "reference.wav")
    assert voipbench_json("analyze", "delay", "reference.wav", "silent.wav")["delays_ms"] == [None, None]
    assert voipbench_json("analyze", "quality", "reference.wav", "silent.wav")["mos"] == 1
    assert voipbench_json("analyze", "skew", "reference.wav", "silent.wav")["skew_ppm"] is None
    assert "No level" in voipbench("analyze", "level", "silent.wav").stdout


def test_a_level_that_noise_moves_comes_with_a_warning(recording):
    soundfile.write(
        "noisy.wav", recording + np.random.default_rng(0).normal(0, recording.std() / 3, len(recording)), 16000
    )
    soundfile.write("tone.wav", 0.1 * np.sin(np.arange(16000)), 16000)
    warnings = [voipbench("analyze", "level", f"{name}.wav").stderr for name in ("noisy", "reference", "tone")]
    assert "P.56 counts them as speech" in warnings[0] and warnings[1:] == ["", ""]


def test_skew_is_read_from_files():
    reference = rig.speech(8000, 20)
    soundfile.write("reference.wav", reference, 8000)
    soundfile.write("fast.wav", np.pad(signal.resample(reference, 640_000 - 64), (4321, 0)), 8000)
    assert voipbench_json("analyze", "skew", "reference.wav", "fast.wav")["skew_ppm"] == pytest.approx(-100, abs=0.5)


def test_a_profile_is_listed_shown_and_exported():
    name = "dly_profile_40msDRX_22pct_BLER_e2e"
    assert {name, ANNEX_F, "gaussian", "annex-e"} <= {entry["name"] for entry in voipbench_json("profile", "list")}
    voipbench("profile", "export", name, "-o", "out.dat")
    same = "annex-e:bler_tx=0.22,bler_rx=0.22,drx_ms=40,misalignment_ms=30,min_net_delay_ms=24,max_net_delay_ms=36"
    for spec in (name, "out.dat", same):
        shown = voipbench_json("profile", "show", spec)
        assert [shown[key] for key in ("frames", "loss_percent", "min_ms", "compensation_ms")] == [8000, 2.6375, 30, 30]
    assert "No such file" in refusal("profile", "export", name, "-o", "absent/out.dat")


def test_annex_f_falls_on_speech_and_comes_from_the_shipped_ranking(monkeypatch):
    monkeypatch.setenv("VOIPBENCH_CACHE", "cache")
    shown = voipbench_json("profile", "export", ANNEX_F, "-o", "f.dat")
    assert [shown[key] for key in ("frames", "loss_percent", "compensation_ms", "max_ms")] == [8000, 0, 160, 260]
    assert "Reconstruction" in shown["description"]
    assert not Path("cache").exists()
    delays_ms = read_profile("f.dat").delays_ms
    assert np.sum(delays_ms == 260) == np.sum(delays_ms == 181) == shown["duplicates"] == pytest.approx(165, abs=15)
    powers = (rig.speech(16000, 40).reshape(8000, -1) ** 2).mean(axis=1)
    assert powers[delays_ms == 260].min() > 1e-6


def test_pesq_agrees_that_the_top_ranked_packets_hurt_most():
    from pesq import pesq

    sentence, codec = load_speech().sentences[2], get_codec("g722")
    window, frames = sentence.window(16000), ranking(sentence, codec)
    payloads = [frame.payload for frame in codec.encode(to_pcm(window))]
    scores = [
        pesq(16000, window, decode_all(codec, [*payloads[:n], None, *payloads[n + 1 :]]) / 32768)
        for n in frames[:8] + frames[-8:]
    ]
    assert np.mean(scores[:8]) < np.mean(scores[8:]) - 0.3


def test_the_shipped_ranking_is_what_the_scorer_gives():
    sentence, codec = load_speech().sentences[5], get_codec("g722")
    shipped = json.loads(SHIPPED.read_text())[ranking_key(sentence, codec)]
    assert rank_frames(sentence.window(16000), codec)[:15] == shipped[:15]


def test_a_ranking_is_shared_only_by_modes_that_sound_alike():
    sentence = load_speech().sentences[0]

    def keys(*specs):
        return {ranking_key(sentence, get_codec(spec)) for spec in specs}

    assert len(keys("evs:13.2", "evs:13.2,bw=wb", "evs:13.2,ch-aw=3", "evs:13.2,ch-aw=5", "evs:13.2,dtx=0")) == 5
    assert len(keys("evs:12.65", "evs:12.65,dtx=0", "evs:12.65,hf-only=1")) == 2
    assert keys("amr", "amr:octet-align=1,mode-set=0+7", "amr-wb", "l16:512") <= json.loads(SHIPPED.read_text()).keys()


def test_another_codecs_ranking_is_cached_and_a_broken_cache_is_made_again():
    sentence, codec = load_speech().sentences[0], get_codec("pcma")
    frames = ranking(sentence, codec)
    (cached,) = Path(os.environ["VOIPBENCH_CACHE"]).rglob(ranking_key(sentence, codec) + "*")
    cached.write_text("[1, 2]")
    assert ranking(sentence, codec) == [1, 2]
    cached.write_text("[1, ")
    assert ranking(sentence, codec) == frames


@pytest.mark.parametrize("source", [None, "speech/p501", "speech/arctic"])
def test_each_sentence_is_centred_in_its_window_at_minus_16_dbm0(source):
    windows = rig.windows(16000, source and rig.test_data(source))
    assert len(windows) == 8
    for window in windows:
        sounding = np.flatnonzero(np.abs(window) > 0.02) / 16000
        assert (sounding[0] + sounding[-1]) / 2 == pytest.approx(2, abs=0.25)
        assert speech_level(window, 16000).active_level_dbov == pytest.approx(-16 - 3.14 - 3.01, abs=0.02)


def test_a_long_file_is_cut_at_its_pauses_and_one_without_pauses_is_refused():
    Path("speech").mkdir()
    soundfile.write("speech/take 10.wav", rig.speech(16000, 3), 16000)
    soundfile.write("speech/take 2.flac", rig.speech(48000, 1), 48000)
    Path("speech/notes.txt").write_text("not audio")
    assert [sentence.sample_rate for sentence in load_speech(Path("speech")).sentences] == [48000, 16000, 16000, 16000]
    soundfile.write("speech/hiss.wav", np.random.default_rng(0).normal(0, 0.1, 80000), 16000)
    assert "hiss.wav: the speech from 0.0 s runs for 5.0 s" in refusal("run", "--speech", "speech")
