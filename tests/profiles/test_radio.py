import numpy as np
import pytest
from pytest import approx

from voipbench.profiles.radio import Drx, Fading, Handover, SharedQueue


def test_flat_fading_fails_first_attempts_as_often_as_rayleighs_law_says():
    """With one antenna, the SNR is under the threshold for a share 1 - exp(-1 / margin) of the time."""
    delays_ms = Fading(antennas=1, margin_db=7, attempts=1, doppler_hz=20, frames=20000).profile().delays_ms
    assert np.mean(delays_ms < 0) == approx(1 - np.exp(-(10**-0.7)), abs=0.025)


def test_slow_fading_fails_in_longer_runs_than_fast_fading():
    def chance_of_another(doppler_hz):
        fails = Fading(doppler_hz=doppler_hz, attempts=1).profile().delays_ms < 0
        return fails[1:][fails[:-1]].mean() / fails.mean()

    assert chance_of_another(5) > 2 and chance_of_another(70) == approx(1, abs=0.25)


def test_retransmissions_come_8_ms_apart_and_in_order():
    delays_ms = Fading(margin_db=0).profile().delays_ms
    arrivals_ms = (20 * np.arange(len(delays_ms)) + delays_ms)[delays_ms >= 0]
    assert {0, 8, 16, 24} <= set(delays_ms) and delays_ms.max() == 24 and np.all(np.diff(arrivals_ms) >= 0)


@pytest.mark.parametrize(("forwarded", "held_ms"), [(True, [60, 40, 20]), (False, [-1, -1, -1])])
def test_a_handover_holds_or_loses_the_frames_of_its_outage(forwarded, held_ms):
    profile = Handover(at_s=0.04, outage_ms=60, forwarded=forwarded, frames=7).profile()
    assert profile.delays_ms.tolist() == [0, 0, *held_ms, 0, 0]


def test_drx_delivers_at_the_start_of_its_cycles():
    assert Drx(long_cycle_ms=80, frames=8).profile().delays_ms.tolist() == [70, 50, 30, 10] * 2
    # After the first delivery at 80 ms, the short cycle never runs out.
    assert Drx(long_cycle_ms=80, short_cycle_ms=40, frames=8).profile().delays_ms.tolist() == [70, 50, *[30, 10] * 3]


def test_a_shared_queue_is_a_sawtooth_from_half_the_window_to_the_full_queue():
    delays_ms = SharedQueue(queue_ms=100, round_trip_ms=40).profile().delays_ms
    assert (delays_ms[delays_ms >= 0].min(), delays_ms.max()) == approx((140 / 2 - 40, 100), abs=6)
    assert 0 < np.mean(delays_ms < 0) < 0.02
