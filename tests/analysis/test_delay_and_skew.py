import numpy as np
import pytest
import rig
from scipy import ndimage, signal

from voipbench.analysis import SignalError, clock_skew, sentence_delays
from voipbench.analysis.css import composite_source_signal
from voipbench.analysis.skew import skew_from_delays


def delays_ms(reference, recording, rate):
    return [
        None if found.delay_s is None else 1000 * found.delay_s for found in sentence_delays(reference, recording, rate)
    ]


def stretched(samples, ppm):
    """By splines, so that the truth does not come from the resampler that the measurement uses."""
    return ndimage.map_coordinates(samples, [np.arange(len(samples)) / (1 + ppm * 1e-6)], order=3)


@pytest.mark.parametrize("rate", [8000, 16000, 48000])
@pytest.mark.parametrize("delay_ms", [0, 0.31, 123.456, 1500.2])
def test_a_known_delay_is_read_inverted_attenuated_and_in_noise(rate, delay_ms):
    reference = rig.speech(rate, 3)
    recording = -0.03 * rig.delayed(reference, delay_ms * rate / 1000)
    recording += np.random.default_rng(1).normal(0, 0.03 * 0.078, len(recording))  # as loud as the speech
    assert delays_ms(reference, recording, rate) == pytest.approx([delay_ms] * 3, abs=0.1)


@pytest.mark.parametrize("delay_s", [-0.4, 4, 11.3])
def test_the_recording_may_start_at_any_time(delay_s):
    reference, shift = rig.speech(8000, 6), round(delay_s * 8000)
    recording = np.pad(reference, (shift, 0)) if shift > 0 else reference[-shift:]
    assert delays_ms(reference, recording, 8000) == pytest.approx([1000 * delay_s] * 6, abs=0.1)


def test_a_telephone_filter_adds_only_its_group_delay():
    reference, band = rig.speech(16000, 8), signal.butter(2, [300, 3400], "bandpass", fs=16000, output="sos")
    assert delays_ms(reference, signal.sosfilt(band, reference), 16000) == pytest.approx([0.25] * 8, abs=0.2)


@pytest.mark.parametrize("instead", ["silence", "noise", "another sentence"])
def test_a_missing_sentence_has_no_delay_and_spares_the_others(instead):
    reference = rig.speech(8000, 4)
    recording = reference.copy()
    fillings = {
        "silence": 0,
        "noise": np.random.default_rng(0).normal(0, 0.05, 32000),
        "another sentence": rig.windows(8000)[6],
    }
    recording[64000:96000] = fillings[instead]
    found = sentence_delays(reference, recording, 8000)
    assert [delay.delay_s is None for delay in found] == [False, False, True, False]
    assert found[2].reason
    assert found[2].confidence < 0.2 < 0.99 < found[1].confidence


def test_a_silent_reference_is_bad_input_and_a_silent_recording_is_not():
    with pytest.raises(SignalError, match="reference is silent"):
        sentence_delays(np.zeros(64000), rig.speech(8000, 2), 8000)
    assert delays_ms(rig.speech(8000, 2), np.zeros(64000), 8000) == [None, None]


@pytest.mark.parametrize("skew_ppm", [-200, 0, 37])
@pytest.mark.parametrize("jump_at", [1, 14, 39])
def test_skew_is_read_through_a_jump_at_any_step(skew_ppm, jump_at):
    delays_s = 0.1 + np.arange(40) * 4 * skew_ppm * 1e-6 + np.random.default_rng(0).normal(0, 2e-5, 40)
    delays_s[jump_at:] += 0.020
    delays_s[25] += 0.005
    found = skew_from_delays([None if index == 7 else delay_s for index, delay_s in enumerate(delays_s)])
    assert found.skew_ppm == pytest.approx(skew_ppm, abs=0.5)


def test_delays_that_show_no_clock_give_no_skew():
    assert skew_from_delays(np.random.default_rng(0).uniform(0, 0.1, 40)).skew_ppm is None
    assert "three windows" in skew_from_delays([0.1, None, 0.1]).reason


@pytest.mark.parametrize(("skew_ppm", "distinct"), [(-200, 8), (-100, 1), (0, 8), (49, 1), (200, 8)])
def test_skew_is_read_from_audio_with_a_random_start_and_buffer_jumps(skew_ppm, distinct):
    reference = np.tile(rig.speech(8000, distinct), 40 // distinct)
    recording = np.pad(stretched(reference, skew_ppm), (5731, 0))
    for sentence, change in ((30, 160), (17, -160), (1, 320)):
        at = 5731 + 32000 * sentence
        recording = np.concatenate([recording[:at], recording[at - change :]])
    found = clock_skew(reference, recording, 8000)
    assert (found.skew_ppm, found.jumps) == (pytest.approx(skew_ppm, abs=0.5), 3)


def test_the_css_has_its_pitch_its_noise_and_its_pause():
    css = composite_source_signal(48000)
    voiced, noise, pause = np.split(css, [2334, 2334 + 32768])
    assert np.argmax(np.abs(np.fft.rfft(voiced))) == 16
    assert 20 * np.log10(np.abs(noise).max() / noise.std()) == pytest.approx(11, abs=1)
    assert len(pause) > 0.1 * 48000
    assert not pause.any()
    assert abs(np.corrcoef(noise, composite_source_signal(48000, 1)[2334:35102])[0, 1]) < 0.1
