"""A matrix that is too large is refused by counting it."""

from pathlib import Path

import pytest
from command_line import refusal

from voipbench.harness.config.settings import Settings
from voipbench.harness.planning.matrix import written_out
from voipbench.profiles import Gaussian


@pytest.fixture(autouse=True)
def no_profile_is_drawn(monkeypatch):
    monkeypatch.setattr(Gaussian, "profile", lambda *_: pytest.fail("a profile was drawn"))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--sweep profile.seed=1:90000", "more than 2000 conditions in jitter: 90000"),
        ("--sweep profile.seed=1:300 --sweep profile.sigma_ms=1:300", "conditions in jitter: 90000"),
        ("--sweep profile.seed=1:1000 --sweep seed=1:1000", "more than 1000000 calls"),
        ("--sweep seed=1:20000 --calls 100", "more than 1000000 calls"),
        ("--sweep device.depth_ms=1:400 --sweep seed=1:400", "more than 100000 cells: 160000"),
        ("--sweep parameters.a=1:400 --codec opus:{rate} --sweep rate=1:400", "more than 100000 cells: 160000"),
        ("ts103189 --sweep profile.seed=1:1000 --sweep seed=1:100", "more than 100000 cells"),
        ("--sweep profile.frames=4000001:4000100", "frames in its profiles"),
        ("--sweep seed=1:60000,60001:120000", "more than 100000 values"),
    ],
)
def test_a_matrix_that_is_too_large_is_refused(options, cause):
    assert cause in refusal("run", "--profile", "gaussian", *options.split(), "--out", "out")
    assert not Path("out").exists()


def test_a_plans_matrix_is_counted_too():
    Path("plan.toml").write_text(
        '[matrix]\nprofiles = ["gaussian"]\nsweep = { profile.seed = "1:90000" }\n'
        '[[test]]\nid = "mine"\nprocedure = "jitter"'
    )
    assert "conditions in mine: 90000" in refusal("run", "plan.toml")


def test_the_largest_matrices_are_taken():
    assert len(written_out(Settings(sweep="seed=1:100000"))[0].seeds) == 100_000
    assert len(written_out(Settings(profile="gaussian", sweep="profile.seed=1:2000"))[0].profile) == 2000
