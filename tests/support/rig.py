"""What the tests share: outside data, real programs, speech, and calls with `sim`'s log in view."""

import asyncio
import os
import shlex
import shutil
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from left_out import NEEDS_DATA

from voipbench.analysis import quality_score
from voipbench.harness.call.bench import CallBench, CallStore
from voipbench.harness.call.ends import DeviceEnd
from voipbench.harness.call.reference_client import ReferenceClient
from voipbench.harness.devices.sim import Sim, SimParameters
from voipbench.harness.inputs.speech.sentences import load_speech
from voipbench.rtp import CodecError, get_codec
from voipbench.scenarios.jitter import JITTER
from voipbench.scenarios.procedure import Context, Scorer, Setup

CODECS = ["pcmu", "pcma", "g722", "g729", "l16", "opus", "amr", "amr-wb"]
# For what is slow: `tests/run` takes one codec of each family, and `--all` the rest.
CODEC_CASES = [
    pytest.param(spec, marks=pytest.mark.long) if spec in ("pcma", "g729", "l16", "amr") else spec for spec in CODECS
]


def test_data(relative):
    """Other people's recordings and vectors, which are not part of the project."""
    folder = os.environ.get("VOIPBENCH_TEST_DATA")
    if not folder:
        pytest.skip(NEEDS_DATA + relative)
    path = Path(folder, relative)
    if not (path.is_file() or any(path.glob("*"))):
        pytest.fail(f"VOIPBENCH_TEST_DATA is set, but {path} is missing or empty.")
    return path


test_data.__test__ = False


def missing(what):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")


def program(name):
    return shutil.which(name) or missing(name)


def root():
    if os.geteuid():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("this test needs root")


def codec(spec):
    found = get_codec(spec)
    try:
        found.encoder(dtx=False), found.decoder()
    except CodecError:
        missing(f"the library for {spec}")
    return found


def long(*values, **options):
    """A case of `parametrize` that runs only with `--all`."""
    return pytest.param(*values, marks=pytest.mark.long, **options)


def send_errors_ms(run_folder, call):
    """How long after its planned time each sent packet left, from the stored log and not by the code under test."""
    (path,) = Path(run_folder).glob(f"calls/*/*{call}/packets.csv")
    log = np.genfromtxt(path, delimiter=",", names=True)
    errors_ms = 1000 * (log["actual_s"] - log["planned_s"])
    return errors_ms[~np.isnan(errors_ms)]


def player(*arguments):
    script = Path(__file__).with_name("fixed_player.py")
    return "exec:" + shlex.join([sys.executable, str(script), "{port}", *map(str, arguments)])


@cache
def windows(sample_rate, folder=None):
    return [sentence.window(sample_rate) for sentence in load_speech(folder).sentences]


def speech(sample_rate, count=8, folder=None):
    sentences = windows(sample_rate, folder)
    return np.concatenate([sentences[index % len(sentences)] for index in range(count)])


def delayed(signal, samples):
    """Delays by any fraction of a sample, by turning the spectrum's phase."""
    size = len(signal) + int(abs(samples)) + 1000
    spectrum = np.fft.rfft(signal, size)
    return np.fft.irfft(spectrum * np.exp(-2j * np.pi * np.arange(len(spectrum)) * samples / size), size)


class WatchedSim(Sim):
    def virtual_node(self, setup):
        self.terminals.append(super().virtual_node(setup))
        return self.terminals[-1]


def bench(device, codec):
    """It makes calls in virtual time, and stores none."""
    return CallBench(DeviceEnd(device, codec), ReferenceClient(), codec, device.points, 0, CallStore())


def jitter_on_sim(profile, spec="pcmu", sentences=6, calls=1, folder=None, **parameters):
    """The result under `profile`, and the sim's own log of that call: frame of the speech -> (delay in ms, kind)."""
    settings = SimParameters(**parameters)
    chosen, device = codec(spec), WatchedSim(settings)
    device.terminals = []
    setup = Setup(windows(chosen.sample_rate, folder), sentences, calls, [profile], 0.0)
    recordings = asyncio.run(JITTER.measure(bench(device, chosen), setup))
    context = Context(chosen, device.points, Scorer("builtin", "1", quality_score), 1.0, device.interface)
    result = JITTER.evaluate(recordings, context)[1]
    network_ms = profile.compensation_ms + settings.simulator_receive_ms
    log = {
        entry.frame - 150: (1000 * entry.time_s - 20 * entry.frame - network_ms, entry.kind)
        for entry in device.terminals[1].played()
    }
    return result, log
