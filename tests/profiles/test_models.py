import numpy as np
import pytest
from rig import test_data

from voipbench.profiles import AnnexE, Constant, Gaussian, Pareto, Profile, Uniform, annex_f_profile
from voipbench.profiles.annex_e import ANNEX_E_PROFILES


@pytest.mark.parametrize("name", ANNEX_E_PROFILES)
def test_annex_e_equals_the_standards_listing_entry_by_entry(name):
    expected = np.loadtxt(test_data(f"expected/annex_e/{name}.dat"))
    assert np.array_equal(ANNEX_E_PROFILES[name].profile().delays_ms, expected)


@pytest.mark.parametrize("name", [name for name in ANNEX_E_PROFILES if name.endswith("e2e")])
def test_annex_e_has_the_compensation_value_of_table_e3(name):
    assert ANNEX_E_PROFILES[name].profile().compensation_ms == 30


@pytest.mark.parametrize("drx_ms", [0, 20, 40])
def test_annex_e_loses_what_both_links_lose(drx_ms):
    model = AnnexE(bler_tx=0.3, bler_rx=0.4, max_tx=2, max_rx=3, drx_ms=drx_ms, frames=100_000, seed=1)
    assert model.profile().statistics().loss_percent == pytest.approx(100 * (1 - 0.91 * 0.936), abs=0.6)


@pytest.mark.parametrize("model", [Gaussian, Uniform, Pareto])
def test_jitter_has_the_mean_and_sigma_asked_for(model):
    achieved = model(mean_ms=80, sigma_ms=15, frames=400_000).profile().statistics()
    assert achieved.mean_ms == pytest.approx(80, abs=0.2)
    assert achieved.sigma_ms == pytest.approx(15, rel=0.05)


def test_wide_jitter_gives_no_negative_delay_or_accidental_loss_and_says_what_it_achieved():
    profile = Gaussian(mean_ms=1, sigma_ms=5, frames=100_000).profile()
    assert profile.delays_ms.min() == 0
    assert profile.statistics().loss_percent == 0
    assert profile.statistics().mean_ms == pytest.approx(2.535, abs=0.05)  # the mean of a normal cut off at 0


@pytest.mark.parametrize(("burst_frames", "expected"), [(None, 1 / 0.95), (1, 1), (4, 4)])
def test_loss_has_its_rate_and_burst_length(burst_frames, expected):
    achieved = Constant(loss_percent=5, burst_frames=burst_frames, frames=200_000).profile().statistics()
    assert achieved.loss_percent == pytest.approx(5, abs=0.3)
    assert achieved.mean_loss_burst_frames == pytest.approx(expected, rel=0.05)


def test_a_spike_holds_frames_and_lets_them_go_together():
    delays_ms = Constant(delay_ms=10, spike_ms=100).profile().delays_ms
    first = int(np.argmax(delays_ms))
    assert delays_ms[first - 1 : first + 6].tolist() == [10, 110, 90, 70, 50, 30, 10]


def test_spikes_come_as_often_as_asked():
    delays_ms = Constant(delay_ms=10, spike_ms=100, spike_every_s=8, frames=200_000).profile().delays_ms
    assert np.sum(delays_ms == 110) == pytest.approx(4000 / 8, rel=0.15)


def test_duplicates_follow_their_originals():
    profile = Constant(delay_ms=10, duplicate_percent=10, duplicate_after_ms=3).profile()
    assert profile.statistics().duplicates == pytest.approx(800, abs=80)
    assert set(profile.duplicate_delays_ms) == {-1, 13}


def test_overtaking_is_counted_and_can_be_forbidden():
    assert Profile("p", [60, 20]).statistics().reordered == 1
    assert Profile("p", [40, 20]).statistics().reordered == 0
    assert Gaussian(sigma_ms=20).profile().statistics().reordered > 500
    assert Gaussian(sigma_ms=20, loss_percent=5, keep_order=True).profile().statistics().reordered == 0


def test_the_seed_alone_decides():
    first, again, other = (Pareto(seed=seed, loss_percent=2).profile().delays_ms for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_annex_f_follows_the_four_steps():
    # 70 active frames make two of each impairment. 52 and 21 would touch an earlier one, and are passed over.
    ranking = [50, 52, 80, 20, 21, 30, 10, 12, *range(100, 162)]
    profile = annex_f_profile([ranking, ranking])
    expected = np.full(200, 160)
    expected[50:55] = expected[80:85] = [260, 241, 222, 203, 184]
    expected[[20, 30]] = 181
    assert profile.delays_ms.tolist() == 2 * expected.tolist()
    assert np.flatnonzero(profile.duplicate_delays_ms == 161).tolist() == [10, 12, 210, 212]
    assert profile.compensation_ms == 160
