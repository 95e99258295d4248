"""Our glitches against a real buffer's own account, by the definitions in `benchmarks/neteq_truth.py`."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import programs
import pytest
import rig
from pytest import approx

from voipbench.harness import run
from voipbench.scenarios.bench import Reported
from voipbench.scenarios.jitter.account import Account, Concealment, Scaling, account_of
from voipbench.scenarios.results import Event

truth = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "neteq_truth.py")))
HEAVY_LOSS = "dly_profile_40msDRX_22pct_BLER_e2e"


def total(device, **options):
    return sum(truth.scores(device, **options).values(), truth.Score())


def assert_glitches_agree(score):
    assert score.named >= 0.9 * score.concealments > 0
    assert score.false <= 0.1 * score.glitches


def assert_times_agree(score):
    assert score.concealed_s == approx(score.reported_concealed_s, rel=0.15)
    assert score.sentences_right == score.sentences


def test_neteqs_concealments_are_named_and_timed():
    score = total(programs.neteq(), codec="pcmu", profile=HEAVY_LOSS, sentences=8)
    assert score.concealments >= 10
    assert_glitches_agree(score)
    assert_times_agree(score)


@pytest.mark.parametrize("stall_ms", [rig.long(150), 900])
def test_a_wait_in_speech_is_one_concealment_that_carries_its_change_of_delay(stall_ms):
    frame = 200 + int(np.argmax(np.square(rig.windows(8000)[1]).reshape(200, -1).sum(axis=1)))
    delays_ms = np.zeros(600)
    delays_ms[frame:] = np.maximum(stall_ms - 20 * np.arange(600 - frame), 0)
    np.savetxt("stall.dat", delays_ms, "%d")
    result = run(device=programs.neteq(), codec="pcmu", profile="stall.dat", sentences=3, calls=1, jobs=1).results[1]
    (wait,) = (event for event in result.events if event.kind != "stretch" and 0 <= event.time_s - 0.02 * frame < 0.1)
    assert (wait.kind, wait.late_frames[0]) == ("concealed", frame)
    assert stall_ms - result.values["constant_delay_ms"] <= wait.change_ms <= stall_ms + 20
    assert result.values["concealed_percent"] == approx(result.values["reported_concealed_percent"], rel=0.15)


@pytest.mark.long
@pytest.mark.parametrize("speech", [None, "speech/p501"])
@pytest.mark.parametrize("codec", truth.CODECS)
def test_the_default_profiles_agree_with_neteqs_account(codec, speech):
    score = total(
        programs.neteq(), codec=codec, profile=truth.DEFAULT_PROFILES, speech=speech and rig.test_data(speech)
    )
    assert_glitches_agree(score)
    assert score.moved_ms == approx(score.reported_moved_ms, rel=0.15)
    # With Opus, NetEq never stops scaling time. docs/accuracy.md says by how much the times are then off.
    if codec != "opus":
        assert_times_agree(score)


@pytest.mark.long
@pytest.mark.parametrize("codec", truth.CODECS)
def test_an_lte_trace_with_long_stalls_agrees_with_neteqs_account(codec):
    profile = f"{rig.test_data('traces/ATT-LTE-driving-2016.down')}:cross_kbps=500,timing=as-is"
    score = total(programs.neteq(), codec=codec, profile=profile, speech=rig.test_data("speech/p501"))
    assert_glitches_agree(score)
    assert score.concealed_s == approx(score.reported_concealed_s, rel=0.15)
    assert score.moved_ms == approx(score.reported_moved_ms, rel=0.02)


@pytest.mark.long
def test_a_slow_recovery_after_a_few_losses_is_not_concealed_time():
    profile = "gaussian:mean_ms=60,sigma_ms=20,loss_percent=2"
    assert_times_agree(total(programs.neteq(), codec="pcmu", profile=profile, seed=7))


@pytest.mark.long
@pytest.mark.parametrize("codec", ["pcmu", "opus"])
def test_speexdsp_agrees_too(codec):
    score = total("speexdsp", codec=codec, profile=HEAVY_LOSS)
    assert_glitches_agree(score)
    assert_times_agree(score)


def placed(blocks):
    """The account of blocks of 10 ms from 1.05 s on. Each is its delay, and what it concealed and added, in ms."""
    reports = [Reported(1.05 + 0.01 * index, *block, 0.0) for index, block in enumerate(blocks)]
    recording = SimpleNamespace(
        rig=SimpleNamespace(reported_playout=[Reported(0.05, 50.0, 0.0, 0.0, 0.0), *reports]),
        call=SimpleNamespace(profile_start_s=0.0),
    )
    return account_of(recording, SimpleNamespace(is_speech=np.ones(200, dtype=bool)))


def test_a_wait_is_placed_where_the_speech_stopped_though_the_timestamp_ran_on():
    account = placed([(50, 11, 0)] * 3 + [(60, 0, 0), (70, 0, 0), (80, 0, 0), (83, 0, 0)])
    (wait,) = account.concealments
    assert wait[:3] == approx((1.0, 1.0, 0.033))
    assert account.delays_s[98:103] == approx([0.05, 0.05, 0.083, 0.083, 0.083])


def test_a_block_that_counts_nothing_does_not_split_a_concealment():
    (loss,) = placed([(50, 14, 0), (50, 14, 0), (50, 0, 0), (50, 14, 0), (52, 0, 0)]).concealments
    assert loss[:3] == approx((1.0, 1.04, 0.042))


@pytest.mark.parametrize(
    ("kind", "time_s", "change_ms", "unnamed", "false"),
    [
        ("concealed", 1.0, 5, 0, 0),
        ("stretch", 1.0, 5, 1, 1),
        ("jump", 1.0, 5, 1, 1),
        ("dropout", 1.0, 5, 1, 1),
        ("stretch", 2.0, -8, 1, 0),
        ("stretch", 2.0, -4, 1, 1),
        ("concealed", 2.0, -8, 1, 1),
    ],
)
def test_the_benchmark_counts_a_glitch_of_the_wrong_kind_or_size_as_false(kind, time_s, change_ms, unnamed, false):
    concealment = Concealment(1.0, 1.02, 0.025, (1.05, 1.075))
    account = Account(np.repeat([0.05, 0.055, 0.047], 100), [concealment], [Scaling(2.0, -0.008)])
    event = Event(kind, time_s, 20.0, change_ms, 0.0, (), ())
    assert tuple(map(len, truth.judge([event], account, [concealment], set()))) == (unnamed, false)
