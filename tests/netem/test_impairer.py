import math

import numpy as np
import pytest
from traffic import packet

from voipbench.netem.impairer import Impairer
from voipbench.netem.kernel.settings import fit_profile, fit_steps
from voipbench.profiles import Pareto, Profile

PROFILE = Profile("p", np.arange(1000))


@pytest.mark.parametrize(("kind", "ticks"), [(0, 160), (9, 160), (96, 160), (97, 320), (111, 960)])
@pytest.mark.parametrize(
    "frames",
    [[*range(30), 38, 46, *range(90, 200)], [0, 8, 16, *range(20, 200)], range(0, 200, 2)],
    ids=["DTX", "opening pause", "40 ms"],
)
def test_each_packet_gets_the_entry_of_its_rtp_time(kind, ticks, frames):
    impairer = Impairer(PROFILE)
    for number, frame in enumerate(frames):
        impairer.offer(frame, "flow", packet(frame, number, ticks, kind), 0.02 * frame + 0.0003 * (number % 3))
    released = impairer.queue.pop_due(math.inf)
    assert [round(1000 * release.due_s - 20 * release.packet - 0.3) for release in released] == list(frames)


def test_a_burst_is_read_by_its_timestamps_and_the_users_rate_counts():
    for rate, expected in ((None, [0, 1, 2]), (8000, [0, 2, 4])):
        impairer = Impairer(PROFILE, rate)
        for frame in range(3):
            impairer.offer(frame, "flow", packet(frame, frame, 320, 96), 0)
        assert [1000 * release.due_s for release in impairer.queue.pop_due(1)] == pytest.approx(expected)


def test_streams_start_apart_and_what_is_not_rtp_passes():
    impairer = Impairer(Profile("p", [-1, 0]))
    offers = [("a", packet(0, 0)), ("a", packet(1, 1)), ("b", packet(1, 1)), ("a", packet(1, 1, ssrc=2))]
    offers += [("a", b"\x80\xc8" + bytes(26)), ("a", b"\x00\x01" + bytes(18)), ("a", b"")]
    assert [impairer.offer(None, flow, data, 0) for flow, data in offers] == [
        False,
        True,
        False,
        False,
        None,
        None,
        None,
    ]


def test_the_fitted_table_gives_the_profiles_distribution_by_the_kernels_formula():
    profile = Pareto(mean_ms=60, sigma_ms=30, loss_percent=5, burst_frames=3, duplicate_percent=2).profile()
    fitted, arrived = fit_profile(profile), profile.delays_ms[profile.delays_ms >= 0]
    drawn_ms = fitted.delay_ms + fitted.jitter_ms * np.array(fitted.table) / 8192
    assert np.percentile(drawn_ms, [0, 10, 50, 90, 99]) == pytest.approx(
        np.percentile(arrived, [0, 10, 50, 90, 99]), rel=0.01
    )
    is_lost = profile.delays_ms < 0
    bursts = np.sum(np.diff(is_lost, prepend=False) & is_lost)
    assert (fitted.loss_percent, fitted.burst_frames, fitted.duplicate_percent) == pytest.approx(
        (100 * is_lost.mean(), is_lost.sum() / bursts, 100 * np.mean(profile.duplicate_delays_ms >= 0))
    )
    steps = fit_steps(Profile("p", [10] * 50 + [-1] * 50 + [70] * 20), 1)
    assert [(at_s, step.delay_ms, step.loss_percent) for at_s, step in steps] == [(0, 10, 0), (1, 0, 100), (2, 70, 0)]
