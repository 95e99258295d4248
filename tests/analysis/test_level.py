import numpy as np
import pytest
import rig

from voipbench.analysis import SignalError, speech_level


def test_the_level_agrees_with_the_itu_tool():
    found = speech_level(np.fromfile(rig.test_data("conformance/p56/voice.src"), "<i2"), 16000)
    assert found.active_level_dbov == pytest.approx(-25.329, abs=0.02)
    assert found.activity == pytest.approx(0.96625, abs=0.003)


@pytest.mark.parametrize("rate", [8000, 44100])
@pytest.mark.parametrize("level_dbov", [-3.01, -26, -80])
def test_pauses_do_not_lower_the_level(rate, level_dbov):
    tone = np.sqrt(2) * 10 ** (level_dbov / 20) * np.sin(2 * np.pi * 1020 * np.arange(20 * rate) / rate)
    found = speech_level(np.pad(tone, (0, 20 * rate)), rate)
    assert found.active_level_dbov == pytest.approx(level_dbov, abs=0.1)
    assert found.activity == pytest.approx(0.5, abs=0.01)


def test_silence_has_no_level():
    assert (speech_level(np.zeros(100), 8000).active_level_dbov, speech_level(np.zeros(100), 8000).activity) == (
        None,
        0,
    )


@pytest.mark.parametrize("samples", [[], np.zeros((100, 2)), [0.1, np.nan], ["a"]])
def test_what_is_not_a_signal_is_refused(samples):
    with pytest.raises(SignalError):
        speech_level(samples, 8000)
