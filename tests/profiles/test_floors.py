"""A model's compensation value is a property of the model, and not of what it happened to draw."""

import json
from pathlib import Path

import numpy as np
import pytest
from command_line import voipbench_json
from pytest import approx

from voipbench.harness import run
from voipbench.harness.inputs.profile_sources import resolve_profile
from voipbench.profiles import Gaussian, Profile, ProfileError, read_profile, write_profile
from voipbench.profiles.editing import cut, join, loop

JITTER = "gaussian:mean_ms=200,sigma_ms=30"


@pytest.mark.parametrize(
    ("spec", "floor_ms"),
    [
        ("constant:delay_ms=40,spike_ms=100", 40),
        ("gaussian:mean_ms=200,sigma_ms=30", 80),
        ("gaussian:mean_ms=50,sigma_ms=30", 0),
        ("uniform:mean_ms=60,sigma_ms=10,duplicate_percent=50", 42.679),
        ("pareto:mean_ms=60,sigma_ms=10,shape=4,loss_percent=50", 52.929),
        ("annex-e:bler_tx=0.6,bler_rx=0.6", 30),
        ("annex-e:drx_ms=64,misalignment_ms=10.1,min_net_delay_ms=5,max_net_delay_ms=40", 10.1),
        ("annex-e:path=ue1_to_eNB2", 27),
        ("annex-e:drx_ms=0", 27),
        ("fading:margin_db=-2,antennas=1", 0),
        ("handover:outage_ms=100", 0),
        ("drx:long_cycle_ms=40", 10),
        ("shared-queue:queue_ms=100,round_trip_ms=40", 30),
    ],
)
def test_the_floor_depends_on_neither_seed_nor_length_and_a_long_profile_comes_near_it(spec, floor_ms):
    drawn = [resolve_profile(f"{spec},frames={frames}", seed=seed) for seed, frames in enumerate((1, 30, 4000))]
    assert [profile.compensation_ms for profile in drawn] == approx([floor_ms] * 3)
    assert 0 <= drawn[-1].statistics().min_ms - floor_ms < (30 if floor_ms == 80 else 2)


@pytest.mark.parametrize("keep_order", [False, True])
def test_one_gaussian_frame_in_32000_is_quicker_than_the_floor(keep_order):
    profile = Gaussian(mean_ms=200, sigma_ms=30, frames=640_000, keep_order=keep_order).profile()
    assert 8 < np.sum(profile.delays_ms < profile.compensation_ms) < 35


def test_the_floor_changes_no_frame_of_a_seed():
    draws_ms = np.random.default_rng(4).spawn(4)[0].normal(200, 40, 8000).round(3)
    profile = Gaussian(mean_ms=200, sigma_ms=40, seed=4).profile()
    assert draws_ms.min() < profile.compensation_ms
    assert np.array_equal(profile.delays_ms, draws_ms)


def test_editing_keeps_the_floor_and_a_file_has_its_least_delay():
    model = resolve_profile(JITTER)
    assert cut(model, 1, 1).compensation_ms == loop(model, 200).compensation_ms == 80
    others = Profile("slow", [90]), Profile("quick", [70]), Profile("dead", [-1])
    assert [join([model, other]).compensation_ms for other in others] == [80, 70, 80]
    assert cut(join(others), 0, 0.02).compensation_ms == 90
    write_profile(cut(model, 1, 1), "part.dat")
    assert read_profile("part.dat").compensation_ms == model.delays_ms[50:100].min() > 100


@pytest.mark.parametrize("floor_ms", [-1, 1e9, float("nan")])
def test_a_floor_out_of_range_is_refused(floor_ms):
    with pytest.raises(ProfileError, match="mine: floor_ms is"):
        Profile("mine", [40, -1], floor_ms=floor_ms)


def test_a_stored_call_keeps_its_floor_and_one_without_a_floor_its_least_delay():
    made = run(codec="pcmu", profile=JITTER, sentences=2, calls=1, out="out", jobs=1)
    assert voipbench_json("report", "out")["results"][1]["values"]["compensation_ms"] == 80
    least_ms = made.calls(condition=JITTER)[0].profile.delays_ms.min()
    for path in Path("out/calls").rglob("call.json"):
        document = json.loads(path.read_text())
        document["profile"].pop("floor_ms", None)
        path.write_text(json.dumps(document))
    assert voipbench_json("report", "out")["results"][1]["values"]["compensation_ms"] == approx(least_ms) != 80


@pytest.mark.long
def test_the_same_buffer_reads_alike_with_any_seed():
    """Counted from the fastest packet, these two read 280 and 299 ms."""
    options = {"codec": "pcmu", "sentences": 12, "calls": 1, "jobs": 1, "profile": "gaussian:mean_ms=200,sigma_ms=40"}
    first, second = (run(seed=seed, **options).results[1].values for seed in (2, 4))
    assert first["compensation_ms"] == second["compensation_ms"] == 40
    assert first["delay_ms"] == approx(second["delay_ms"], abs=12)  # the slowest packets still differ
