"""Runs tests of the built-in plans on `sim`, in this process."""

import numpy as np
import pytest
import rig

from voipbench.harness import run

PLAIN = {
    "send_low_hz": 0,
    "receive_low_hz": 0,
    "send_gain_db": 0,
    "receive_gain_db": 0,
    "send_noise_db": "none",
    "receive_noise_db": "none",
    "send_distortion_percent": 0,
    "receive_distortion_percent": 0,
    "noise_reduction_db": 0,
    "canceller_db": 0,
    "suppressor_db": 0,
    "double_talk_loss_db": 0,
    "reverberation_s": 0,
    "comfort_noise_db": "none",
    "build_up_ms": 0,
}
"""Takes out of a preset all that shapes the speech, so that what a test puts in is all that is measured."""


BENCH = {}
"""What every `sim` of the running test stands on."""


@pytest.fixture(params=["perfect", rig.long("unkind")])
def each_bench(request, monkeypatch):
    """Runs a test on both of the sim's benches, and gives the name of each."""
    monkeypatch.setitem(BENCH, "bench", request.param)
    return request.param


def sim(**parameters):
    parameters = BENCH | parameters
    return "sim" + ":" * bool(parameters) + ",".join(f"{name}={value}" for name, value in parameters.items())


def results(*tests, codec="l16", sentences=4, options=None, **parameters):
    outcome = run(*tests, device=sim(**parameters), codec=codec, sentences=sentences, jobs=1, **options or {})
    return outcome.results


def result(test, **parameters):
    """Of the test's last condition."""
    return results(test, **parameters)[-1]


def plain(test, **parameters):
    return result(test, **PLAIN | parameters)


def verdicts(result):
    """Of the first check on each value: a requirement comes before advice. Guards that hold are left out."""
    found = {}
    for check in result.checks:
        if (check.force, check.verdict) != ("guard", "pass"):
            found.setdefault(check.name, check.verdict)
    return found


def butterworth_db(frequencies_hz, low_hz=0, high_hz=np.inf):
    frequencies_hz = np.array(frequencies_hz)
    return -10 * np.log10((1 + (low_hz / frequencies_hz) ** 4) * (1 + (frequencies_hz / high_hz) ** 4))
