"""`compare` and `history`."""

import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest
import rig
import soundfile
from browser import opened
from command_line import refusal, voipbench, voipbench_json
from pytest import approx

from voipbench.analysis.intervals import mean_variance, reach
from voipbench.harness import run
from voipbench.harness.tools.compare.changes import compare
from voipbench.harness.tools.compare.outcomes import Criteria

NETWORK = "gaussian:mean_ms=80,sigma_ms=15,loss_percent=2"


def made(out, **options):
    return run(
        out=out, **{"codec": "pcmu", "profile": NETWORK, "sentences": 16, "calls": 2, "jobs": 1} | options
    ).folder


@pytest.fixture(scope="module")
def baseline(tmp_path_factory):
    return made(tmp_path_factory.mktemp("baseline"), device="sim:buffer=fixed,depth_ms=120", label="main")


def regressions(document):
    return {
        (change["condition"], change["title"]): change["change"]
        for change in document["changes"]
        if change["outcome"] == "regression"
    }


@pytest.mark.parametrize("seed", [rig.long(0), 1])
def test_a_buffer_that_is_20_ms_deeper_is_flagged_unless_that_does_not_matter(baseline, seed):
    made("run", device="sim:buffer=fixed,depth_ms=140", seed=seed)
    found = voipbench_json("compare", baseline, "run", status=1)
    assert regressions(found) == approx(
        {("reference", "mean receive delay"): 20, (NETWORK, "mean receive delay"): 20}, abs=0.2
    )
    assert voipbench_json("compare", baseline, "run", "--delay-ms", 25)["verdict"] == "pass"
    assert "improvement" in voipbench("compare", "run", baseline).stdout


@pytest.mark.parametrize("seed", [rig.long(0), 1])
def test_a_quality_drop_of_0_2_is_flagged(baseline, seed):
    made("run", device="sim:buffer=fixed,depth_ms=120,receive_noise_db=-41", seed=seed)
    found = regressions(voipbench_json("compare", baseline, "run", status=1))
    assert -0.25 < found["reference", "quality"] < -0.15 and {title for _, title in found} == {"quality"}


@pytest.mark.long
def test_runs_that_differ_only_in_their_seed_raise_few_alarms():
    """All 105 pairs of 15 runs. `benchmarks/false_alarms.py` takes 100 pairs that share no run."""
    folders = [
        made(str(seed), device="sim:call_variation_ms=15", seed=seed, calls=5, sentences=12) for seed in range(15)
    ]
    verdicts = [compare(a, b, Criteria()).verdict for index, a in enumerate(folders) for b in folders[:index]]
    assert verdicts.count("fail") <= 5 and "invalid" not in verdicts


@pytest.mark.parametrize("correlation", [0, 0.5, 0.8])
def test_the_interval_covers_a_correlated_series(correlation):
    series = np.random.default_rng(0).standard_normal((2000, 138))
    for step in range(1, 138):
        series[:, step] += correlation * series[:, step - 1]
    assert 0.93 <= np.mean([abs(row.mean()) <= reach([mean_variance(row)], 0.95) for row in series[:, 100:]]) <= 0.99


@pytest.mark.long
def test_many_seeds_show_what_one_cannot():
    for name, concealment in (("a", "auto"), ("b", "none")):
        made(
            name,
            device=f"sim:concealment={concealment}",
            sentences=4,
            calls=1,
            seed=range(8) if name == "a" else range(8, 16),
            profile="constant:loss_percent=6",
        )
    assert list(regressions(voipbench_json("compare", "a", "b", status=1))) == [("constant:loss_percent=6", "quality")]


def test_unlike_runs_are_refused_by_name(baseline):
    Path("speech").mkdir()
    soundfile.write("speech/one.wav", rig.speech(16000, 1), 16000)
    Path("net.dat").write_text("20")
    differences = {
        "the speech": {"speech": "speech"},
        "the scorer (builtin 1, against pesq": {"scorer": "pesq"},
        "the codec (pcmu, against pcma)": {"codec": "pcma"},
        "the number of sentences": {},
        "the profile": {"profile": "net.dat", "sentences": 16},
    }
    for number, (words, options) in enumerate(differences.items()):
        assert words in refusal("compare", baseline, made(str(number), **{"sentences": 2} | options))
    Path("net.dat").write_text("30")
    assert "content of the profile net" in refusal("compare", "4", made("edited", profile="net.dat"))
    assert "not a run folder" in refusal("compare", baseline, "speech")


def test_a_failed_limit_a_watched_value_and_a_dead_device_are_regressions():
    for name, gain_db in (("a", 0), ("b", -2), ("c", -5)):
        run("ts26132:8.2.2.1", device=f"sim:send_gain_db={gain_db}", codec="l16", sentences=2, out=name)
    assert voipbench_json("compare", "a", "b")["verdict"] == "pass"
    assert list(regressions(voipbench_json("compare", "a", "b", "--value", "slr_db=1", status=1)).values()) == approx(
        [2], abs=0.05
    )
    assert "it now fails its limit" in voipbench("compare", "a", "c", status=1).stdout
    assert 'the value "slr"' in refusal("compare", "a", "b", "--value", "slr=1")
    live, dead = (made(wiring, device=f"sim:wiring={wiring}", sentences=2) for wiring in ("right", "open"))
    assert "could not be measured" in voipbench("compare", live, dead, status=1).stdout


def test_names_stay_text_in_the_page_and_in_markdown():
    Path(name := "<b>@team|`x`.dat").write_text("20")
    for out, depth_ms in (("a", 20), ("b", 60)):
        made(out, device=f"sim:depth_ms={depth_ms}", profile=name, sentences=2)
    voipbench("compare", "a", "b", "--html", "page.html", "--markdown", "comment.md", status=1)
    assert (
        "| `` jitter, <b>@team\\|`x`, pcmu `` | mean receive delay, ms | 20.0 | 60.0 | +40.0 |"
        in Path("comment.md").read_text()
    )
    with opened("page.html") as page:
        assert (
            "<b>@team|`x`" in page.locator("table").inner_text() and "2 regressions" in page.locator("h1").inner_text()
        )


def test_the_history_follows_its_folders():
    for depth_ms in (40, 60, 80):
        made(f"runs/{depth_ms}", device=f"sim:depth_ms={depth_ms}", sentences=2, label=f"<i>'{depth_ms}")
    assert voipbench_json("history", "add", "runs", "runs/40") == {"indexed": 4}

    def trend(*options):
        return [
            point["value"]
            for point in voipbench_json("history", "trend", "delay_ms", "--condition", "reference", *options)
        ]

    assert trend("--plot", "trend.html") == approx([40, 60, 80], abs=0.1)
    with opened("trend.html") as page:
        assert page.locator(".xtick").all_text_contents() == ["<i>'40", "<i>'60", "<i>'80"]
    made("runs/80", device="sim:depth_ms=90", sentences=2, overwrite=True)
    shutil.rmtree("runs/40")
    assert [entry["is_missing"] for entry in voipbench_json("history", "list")] == [True, False, False]
    assert voipbench_json("history", "prune") == {"forgotten": 1} and trend() == approx([60, 90], abs=0.1)
    assert "for that choice" in refusal("history", "trend", "delay_ms", "--test", "' OR 1=1 --")


def test_only_our_own_archives_are_opened():
    shutil.copytree(Path(rig.__file__).parents[1] / "fixtures/run-format-1", "run")
    voipbench("history", "add", "run")
    assert voipbench_json("compare", "run", "run")["verdict"] == "pass"
    for name, statement, words in (
        ("voipbench-history.sqlite", "PRAGMA user_version = 99", "newer"),
        ("other", "CREATE TABLE mine (a)", "another program"),
    ):
        (database := sqlite3.connect(name)).execute(statement)
        database.close()
        assert words in refusal("history", "add", "run", "--archive", name)
    assert "cannot be used" in refusal("history", "list", "--archive", "run/run.json")
