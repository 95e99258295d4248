"""Recordings as people make them: cut short, begun early, on another clock, with the device gone half way."""

import json

import numpy as np
import pytest
import rig
import soundfile
from command_line import voipbench, voipbench_json
from pytest import approx
from scipy import ndimage, signal

from voipbench.analysis import (
    echo_loss,
    frequency_response,
    interruption,
    loudness_rating,
    sentence_delays,
    sidetone_delay,
    stability_loss,
)
from voipbench.analysis.css import looped_css

RATE = 8000
LOW_PASS = signal.butter(1, 2000, fs=RATE, output="sos")  # gentle, so that a band's gain is that at its centre


def seconds(time_s):
    return round(time_s * RATE)


def noise(length, rms, seed=0):
    return np.random.default_rng(seed).normal(0, rms, length)


def delays_ms(reference, recording):
    return [each.delay_s and 1000 * each.delay_s for each in sentence_delays(reference, recording, RATE)]


def silenced(heard, start_s, end_s, floor=0.0):
    heard = heard.copy()
    heard[seconds(start_s) : seconds(end_s)] = 0
    return heard + noise(len(heard), floor)


FAULTS = {
    "stops": (lambda heard: heard[: seconds(17)], 15),
    "falls silent": (lambda heard: silenced(heard, 17, 99), 15),
    "falls to its noise": (lambda heard: silenced(heard, 17, 99, 1e-4), 15),
    "begins late": (lambda heard: heard[seconds(10) :], 10),
    "drops a sentence": (lambda heard: silenced(heard, 8, 12, 1e-4), 4),
    "drops a word": (lambda heard: silenced(heard, 9.2, 10), 1),
    "is whole": (lambda heard: heard, 0),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_response_leaves_out_what_the_recording_lacks_and_says_so(fault):
    speech, (spoil, missing_s) = rig.speech(RATE), FAULTS[fault]
    whole = signal.sosfilt(LOW_PASS, speech)
    found = frequency_response(speech, spoil(whole), RATE, bands_per_octave=3)
    inside = (found.frequencies_hz >= 200) & (found.frequencies_hz <= 2000)
    true_db = 20 * np.log10(np.abs(signal.sosfreqz(LOW_PASS, found.frequencies_hz[inside], fs=RATE)[1]))
    assert found.gains_db[inside] == approx(true_db, abs=0.5)
    assert (found.missing_s > 0) == (missing_s > 0) and found.missing_s == approx(missing_s, abs=2.5)
    rating_db = loudness_rating(frequency_response(speech, whole, RATE, bands_per_octave=3), "send")
    assert loudness_rating(found, "send") == approx(rating_db, abs=0.1)


@pytest.mark.parametrize("jump_s", [0.1, 0.3])
def test_speech_that_a_jump_in_delay_has_moved_is_not_missing(jump_s):
    speech = rig.speech(RATE, 6)
    found = frequency_response(speech, np.insert(speech, 12 * RATE, np.zeros(seconds(jump_s))), RATE)
    assert found.missing_s == 0 and np.nanmax(np.abs(found.gains_db)) < 0.3


def test_a_steep_filter_in_noise_lacks_nothing():
    speech = rig.speech(RATE)
    for kind, corner_hz in (("highpass", 2000), ("lowpass", 400)):
        heard = signal.sosfilt(signal.butter(8, corner_hz, kind, fs=RATE, output="sos"), speech)
        assert frequency_response(speech, heard + noise(len(heard), heard.std() / 20), RATE).missing_s == 0


def test_the_commands_warn_of_a_recording_that_stops():
    speech = rig.speech(RATE)
    soundfile.write("played.wav", speech, RATE)
    soundfile.write("heard.wav", silenced(speech, 17, 99), RATE)
    assert "heard.wav: it is silent or over for 1" in voipbench("analyze", "response", "played.wav", "heard.wav").stderr
    rating = voipbench_json("analyze", "loudness", "played.wav", "heard.wav")
    assert rating["missing_s"] > 14 and rating["rating_db"] == approx(0, abs=0.3)


def converging_echo(speech, is_linear):
    """It falls from 10 to 50 dB down in the first 17 s."""
    losses_db = np.interp(np.arange(len(speech)) / RATE, [0, 17], [10, 50])
    signs = 1 if is_linear else np.sign(noise(len(speech), 1))
    return speech * signs * 10 ** (-losses_db / 20)


@pytest.mark.parametrize("lead_in_s", [-3, 0.2, 1.5, 3, 9])
def test_echo_loss_does_not_move_with_the_lead_in(lead_in_s):
    speech = rig.speech(RATE, 7)
    echo = converging_echo(speech, is_linear=True)
    heard = np.pad(echo, (seconds(lead_in_s), RATE)) if lead_in_s > 0 else echo[seconds(-lead_in_s) :]
    assert echo_loss(speech, heard, RATE, high_hz=3400).loss_db == approx(50, abs=0.05)


def test_an_echo_that_cannot_be_placed_or_is_cut_short_has_no_loss():
    speech = rig.speech(RATE, 7)
    garbled = echo_loss(speech, np.pad(converging_echo(speech, is_linear=False), (9 * RATE, 0)), RATE, high_hz=3400)
    assert garbled.loss_db is None and "where the reference begins" in garbled.reason
    short = echo_loss(speech, converging_echo(speech, is_linear=True)[: 21 * RATE], RATE, high_hz=3400)
    assert short.loss_db is None and "only 4.0 s of the 11.0 s" in short.reason
    steady = echo_loss(speech, noise(40 * RATE, 1e-4), RATE, high_hz=3400)
    assert steady.loss_db == approx(echo_loss(speech, noise(len(speech), 1e-4), RATE, high_hz=3400).loss_db, abs=0.5)


@pytest.mark.parametrize(("tail_s", "duration_s"), [(1.5, None), (4, None), (0.3, 3.3), (4, 7)])
def test_a_signal_that_never_returns_has_no_interruption_time(tail_s, duration_s):
    heard = np.pad(0.078 * looped_css(RATE, 3), (RATE, seconds(tail_s)))
    found = interruption(heard + noise(len(heard), 1e-4), RATE, duration_s=duration_s)
    assert found.interruption_ms is None and "does not return" in found.reason


def test_a_signal_of_known_duration_may_have_any_silence_after_it():
    played = 0.078 * looped_css(RATE, 3)
    soundfile.write("heard.wav", np.pad(silenced(played, 1, 1.2), (RATE, 5 * RATE)), RATE)
    found = voipbench_json("analyze", "interruption", "heard.wav", "--duration-s", len(played) / RATE)
    assert found["interruption_ms"] == approx(200, abs=3)


@pytest.mark.parametrize(("period_s", "delay_s"), [(4, 5), (4, 9), (1.5, 0.3), (2.5, 5)])
def test_a_repeated_sentence_has_its_delay_or_says_that_it_is_ambiguous(period_s, delay_s):
    reference = np.resize(rig.speech(RATE, 1)[seconds(4 - period_s) // 2 :][: seconds(period_s)], 24 * RATE)
    recording = np.pad(reference, (seconds(delay_s), 0))
    assert delays_ms(reference, recording) == approx([1000 * delay_s] * 6, abs=0.1)
    cut = sentence_delays(reference, recording[: len(reference)], RATE)
    known_s = [each.delay_s for each in cut if not each.reason]
    assert known_s == approx([delay_s] * len(known_s), abs=1e-4)
    assert len(known_s) >= 5 if period_s < 4 else "repeats every 4000 ms" in cut[-1].reason


def test_a_lost_first_sentence_of_several_leaves_no_doubt():
    reference = np.tile(rig.speech(RATE, 3), 2)
    assert delays_ms(reference, silenced(np.pad(reference, (800, 0)), 0, 4)) == approx([None, *[100] * 5], abs=0.1)


@pytest.mark.parametrize(("ppm", "sentences"), [(500, 8), (-500, 1), (1000, 6)])
def test_skew_does_not_move_a_delay_to_the_next_pitch_period(ppm, sentences):
    """The truth changes by 4 s times the skew within a window, and the reading must lie in the middle third of that."""
    reference = rig.speech(RATE, sentences)
    stretched = ndimage.map_coordinates(reference, [np.arange(len(reference)) / (1 + ppm * 1e-6)], order=3)
    true_ms = 100 + (4 * np.arange(sentences) + 2) * ppm / 1000
    assert delays_ms(reference, np.pad(stretched, (800, 0))) == approx(true_ms, abs=abs(ppm) / 1500)


def test_level_says_which_of_two_unequal_channels_it_took():
    speech = rig.speech(RATE, 2)
    for name, gains in (("unequal.wav", [0.5, 1]), ("equal.wav", [1, 1]), ("one.wav", [0, 1])):
        soundfile.write(name, np.outer(speech, gains), RATE)
    assert "channel 2 is taken, and channel 1 is 6.0 dB softer" in voipbench("analyze", "level", "unequal.wav").stderr
    assert [voipbench("analyze", "level", name).stderr for name in ("equal.wav", "one.wav")] == ["", ""]


def analyzed(command, *signals, rate=RATE):
    """What the command gives for these signals, and its warnings."""
    for index, samples in enumerate(signals):
        soundfile.write(f"{index}.wav", samples, rate, "FLOAT")
    done = voipbench("analyze", command, *(f"{index}.wav" for index in range(len(signals))), "--json")
    return json.loads(done.stdout), done.stderr


@pytest.mark.parametrize(("command", "name"), [("noise", "level_dbov"), ("distortion", "sdr_db")])
def test_silence_around_a_steady_sound_is_left_out(command, name):
    tone = 0.1 * np.sin(2 * np.pi * 1020 * np.arange(2 * RATE) / RATE)
    sound = tone + 0.2 * tone**2 + noise(len(tone), 1e-4)
    (alone, no_warning), (padded, warning) = (analyzed(command, each) for each in (sound, np.pad(sound, RATE)))
    assert padded[name] == approx(alone[name], abs=0.1) and not no_warning and "from 1.02 to 2.98 s" in warning


@pytest.mark.parametrize(("stop_s", "floor", "warns"), [(22, 1e-5, True), (16, 0, True), (99, 1e-5, False)])
def test_echo_loss_warns_of_an_echo_that_stops(stop_s, floor, warns):
    speech = rig.speech(RATE, 7)
    _, warning = analyzed("echo-loss", speech, silenced(converging_echo(speech, is_linear=True), stop_s, 99, floor))
    assert ("the echo is gone" in warning) == warns


def test_a_noise_reduction_that_falls_silent_has_no_figure():
    speech = rig.speech(RATE, 6)
    around = noise(len(speech), 0.015)
    for gain, reduction_db in ((1 / 2, 6), (1 / 10, 20)):
        found, _ = analyzed("noise-reduction", speech, speech + around, speech + gain * around)
        assert found["noise_reduction_db"] == approx(reduction_db, abs=0.3)
    found, _ = analyzed("noise-reduction", speech, speech + around, silenced(speech + around / 2, 15, 99))
    assert found["noise_reduction_db"] is None and "silent or over" in found["reason"]


def test_echo_control_lines_up_a_recording_that_began_early():
    near = rig.speech(RATE, 4)
    found, warning = analyzed("echo-control", np.pad(near, (3 * RATE, 0)), near, np.roll(near, 5 * RATE))
    assert found["segments"][0]["double_talk"]["shares"]["A1"] == 1 and "+3.00 s" in warning


BURST = np.pad(np.resize(np.fft.irfft(np.exp(2j * np.pi * np.random.default_rng(0).random(2049))), 12000), 24000)


@pytest.mark.parametrize("length", [20000, 26000])
def test_a_recording_that_ends_before_the_burst_has_no_stability_loss(length):
    assert stability_loss(BURST, BURST[:length] / 10 + noise(length, 1e-6), 48000).loss_db is None


@pytest.mark.parametrize("delay_ms", [3, 50, 88, 175])
@pytest.mark.parametrize("direct", [0, 0.5, 2])
def test_a_late_sidetone_is_not_read_a_period_of_the_burst_early(delay_ms, direct):
    heard = np.roll(BURST, 48 * delay_ms) + direct * BURST
    assert sidetone_delay(BURST, heard, 48000, has_direct_sound=bool(direct)).delay_ms == approx(delay_ms, abs=0.05)
