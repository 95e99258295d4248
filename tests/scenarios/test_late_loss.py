"""Late loss and the delay behind the buffer, held against the devices' own records."""

import asyncio
import random
from collections import deque

import numpy as np
import pytest
import rig
from pytest import approx
from rig import jitter_on_sim, long

from voipbench.analysis import quality_score
from voipbench.harness.devices.python import PythonBuffer
from voipbench.harness.lab.lab import Lab
from voipbench.profiles import Constant, Gaussian, Profile
from voipbench.profiles.annex_e import ANNEX_E_PROFILES
from voipbench.profiles.models import Pareto, Uniform
from voipbench.rtp.concealment import ConcealingDecoder
from voipbench.scenarios.jitter import JITTER
from voipbench.scenarios.procedure import Context, Scorer, Setup

GAUSSIAN = Gaussian(mean_ms=40, sigma_ms=20).profile()
PROFILES = {
    "lossy": Gaussian(mean_ms=40, sigma_ms=20, loss_percent=5, seed=1).profile(),
    "uniform": Uniform(mean_ms=50, sigma_ms=20, loss_percent=2).profile(),
    "pareto": Pareto(mean_ms=50, sigma_ms=30, loss_percent=1).profile(),
    "in order": Gaussian(mean_ms=40, sigma_ms=20, keep_order=True).profile(),
    "stalls": Gaussian(mean_ms=30, sigma_ms=5, spike_ms=200, spike_every_s=3).profile(),
    "drx": ANNEX_E_PROFILES["dly_profile_40msDRX_22pct_BLER_e2e"].profile("drx"),
}
LEAD_FRAMES = 150


def speech_packets(result, profile):
    """The frames with speech whose packets the network delivered."""
    frames = np.flatnonzero(~np.isnan(result.curves.delays_ms).reshape(-1, 2).all(axis=1))
    return frames[profile.delays_ms[frames % len(profile)] >= 0]


def missed_by_sim(result, profile, log):
    """For each speech packet, whether the sim played without it."""
    return np.array([log[frame][1] == "missing" for frame in speech_packets(result, profile)])


@pytest.mark.parametrize("behind_ms", [long(0), long(7), 40, long(100)])
def test_the_delay_behind_the_buffer_hides_no_late_packet(behind_ms):
    result, log = jitter_on_sim(GAUSSIAN, sentences=4, buffer="fixed", depth_ms=60, output_delay_ms=behind_ms)
    values = result.values
    assert values["late_loss_percent"] == approx(100 * missed_by_sim(result, GAUSSIAN, log).mean(), rel=0.02)
    assert values["late_loss_percent"] > 10
    assert values["behind_buffer_ms"] == approx(behind_ms, abs=1)
    # No fixed buffer does better than a fixed buffer, so all that is in excess lies behind it.
    assert values["ideal_delay_ms"] == approx(60, abs=1)
    assert values["excess_delay_ms"] == approx(behind_ms, abs=1)
    assert len(result.events) > 20
    assert all(event.late_frames for event in result.events)
    assert {log[frame][1] for event in result.events for frame in event.late_frames} == {"missing"}


@pytest.mark.parametrize(
    ("name", "spec", "parameters"),
    [
        ("lossy", "amr-wb", {}),
        ("stalls", "opus", {}),
        long("pareto", "g722", {"concealment": "none"}),
        ("in order", "pcmu", {"preset": "handsfree"}),
        *(
            long(name, spec, parameters)
            for name in PROFILES
            for spec, parameters in [
                ("pcmu", {"preset": "handset"}),
                ("g722", {}),
                ("opus", {"concealment": "none"}),
                ("amr-wb", {"preset": "car"}),
            ]
        ),
    ],
)
def test_late_loss_is_within_a_tenth_of_the_sims_count(name, spec, parameters):
    profile = PROFILES[name]
    result, log = jitter_on_sim(profile, spec, 6, buffer="fixed", depth_ms=55, output_delay_ms=70, **parameters)
    missed = missed_by_sim(result, profile, log)
    assert missed.sum() > 15
    assert result.values["late_loss_percent"] == approx(100 * missed.mean(), rel=0.1)
    assert result.values["behind_buffer_ms"] in (None, approx(70, abs=3))


@pytest.mark.parametrize("spec", ["pcmu", long("g722"), long("opus"), long("amr-wb")])
@pytest.mark.parametrize("name", ["lossy", long("pareto"), long("drx")])
def test_an_adaptive_buffers_few_late_packets_are_counted(name, spec):
    result, log = jitter_on_sim(PROFILES[name], spec, 8, output_delay_ms=60)
    missed = missed_by_sim(result, PROFILES[name], log)
    assert missed.any()
    assert result.values["late_loss_percent"] / 100 * len(missed) == approx(missed.sum(), abs=0.1 + (spec != "pcmu"))


def test_a_jump_keeps_its_cause_though_the_packets_came_before_they_would_have_sounded():
    delays_ms = np.zeros(800)
    delays_ms[390::2] = 70
    result, _ = jitter_on_sim(Profile("p", delays_ms), sentences=4, output_delay_ms=100, time_scaling=False)
    (jump,) = result.events
    assert jump.late_frames[0] == 390
    assert result.values["late_loss_percent"] == 0


def test_a_call_with_no_packet_near_the_deadline_does_not_show_what_is_behind_it():
    profile = Uniform(mean_ms=20, sigma_ms=5, loss_percent=10).profile()
    result, _ = jitter_on_sim(profile, "amr-wb", 4, buffer="fixed", depth_ms=60, output_delay_ms=40)
    assert result.values["late_loss_percent"] == 0
    assert result.values["behind_buffer_ms"] is None
    assert "between 0 and 83 ms" in result.reasons["behind_buffer_ms"]
    assert result.events and not any(event.late_frames for event in result.events)


def test_packets_in_steps_give_the_late_loss_but_only_a_range_for_the_delay_behind():
    profile = Profile("p", np.random.default_rng(0).choice([0, 40, 80], 800, p=[0.6, 0.3, 0.1]))
    result, log = jitter_on_sim(profile, sentences=4, buffer="fixed", depth_ms=60, output_delay_ms=50)
    assert result.values["late_loss_percent"] == approx(100 * missed_by_sim(result, profile, log).mean(), abs=0.01)
    assert result.values["behind_buffer_ms"] is None
    assert "between 30 and 70 ms" in result.reasons["behind_buffer_ms"]


class CountingBuffer:
    """Decodes each frame 60 ms after the first packet's pace, plays it 40 ms later, and notes what came after that.

    With `spread_ms`, it gives up on each packet up to that much sooner. It plays silence for `chop_percent` of the
    frames that it has, and from `dies_s` on.
    """

    late = None
    """The frames of the last call whose packets came too late."""

    def __init__(self, codec, spread_ms=0, chop_percent=0, dies_s=np.inf):
        self.codec = codec
        self.spread_s = spread_ms / 1000
        self.chop_percent = chop_percent
        self.dies_s = dies_s
        self.decoder = ConcealingDecoder(codec)
        self.output = deque([np.zeros(codec.frame_samples)] * 2)
        self.random = random.Random(0)
        self.held = {}
        self.first = None
        self.late = CountingBuffer.late = set()

    def push(self, packet, now_s):
        self.first = self.first or (packet.timestamp, now_s)
        frame = (packet.timestamp - self.first[0]) % 2**32 // self.codec.frame_ticks
        if now_s > self.first[1] + 0.02 * frame + 0.06 - self.random.uniform(0, self.spread_s) + 1e-9:
            self.late.add(frame - LEAD_FRAMES)
        else:
            self.held[frame] = packet.payload

    def pull(self, now_s):
        block = self.decoder.next_block(self.held.pop(round((now_s - self.first[1] - 0.06) / 0.02), None))
        is_silent = now_s > self.dies_s or self.random.uniform(0, 100) < self.chop_percent
        self.output.append(np.zeros(len(block)) if is_silent else block)
        return self.output.popleft().astype(np.int16)


def on_counting_buffer(profile, options="", sentences=6):
    """The result, and the buffer's own late loss in the speech that was heard."""
    codec = rig.codec("pcmu")
    device = PythonBuffer(f"{__name__}:CountingBuffer{options}", Lab(), CountingBuffer, is_shared=True)
    setup = Setup(rig.windows(codec.sample_rate), sentences, 0, [profile], 0.0)
    recordings = asyncio.run(JITTER.measure(rig.bench(device, codec), setup))
    result = JITTER.evaluate(recordings, Context(codec, device.points, Scorer("builtin", "1", quality_score), 1.0))[1]
    return result, 100 * np.isin(speech_packets(result, profile), list(CountingBuffer.late)).mean()


@pytest.mark.parametrize(
    ("options", "behind_ms"),
    [("", 40), (",spread_ms=20", 50), long(",chop_percent=10", 40), long(",spread_ms=10", 45)],
)
def test_late_loss_agrees_with_a_buffer_that_counts_its_own(options, behind_ms):
    result, true_percent = on_counting_buffer(PROFILES["lossy"], options)
    assert result.values["late_loss_percent"] == approx(true_percent, rel=0.1)
    assert result.values["behind_buffer_ms"] == approx(behind_ms, abs=2.5)


@pytest.mark.long
def test_a_buffer_with_no_one_deadline_has_no_late_loss():
    result, _ = on_counting_buffer(PROFILES["lossy"], ",spread_ms=50")
    for name in ("late_loss_percent", "behind_buffer_ms"):
        assert result.values[name] is None
        assert "no one deadline" in result.reasons[name]


@pytest.mark.parametrize("options", [",chop_percent=20", long(",dies_s=12")])
@pytest.mark.parametrize("profile", [Uniform(mean_ms=20, sigma_ms=8).profile(), long(Constant().profile())])
def test_a_devices_own_faults_are_not_late_loss(options, profile):
    result, true_percent = on_counting_buffer(profile, options, 4)
    assert result.values["dropouts"] > 0
    assert result.values["late_loss_percent"] == true_percent == 0
    assert result.values["behind_buffer_ms"] is None


def test_speech_that_drowns_in_noise_gives_no_late_loss_unless_no_packet_can_have_been_late():
    noisy = {"sentences": 4, "buffer": "fixed", "output_delay_ms": 40, "receive_noise_db": -5}
    result, _ = jitter_on_sim(GAUSSIAN, **noisy)
    for name in ("late_loss_percent", "ideal_delay_ms", "excess_delay_ms"):
        assert result.values[name] is None
        assert "which packets were played" in result.reasons[name]
    assert result.values["behind_buffer_ms"] is None
    result, _ = jitter_on_sim(Constant().profile(), **noisy)
    assert result.values["late_loss_percent"] == 0


def test_a_device_that_plays_nothing_has_no_late_loss():
    result, _ = jitter_on_sim(GAUSSIAN, sentences=2, wiring="open")
    for name in ("late_loss_percent", "behind_buffer_ms", "ideal_delay_ms", "excess_delay_ms"):
        assert (result.values[name], result.reasons[name]) == (None, "no speech was heard")
