"""Matrices, and runs that are cut short."""

import csv
import json
import os
import random
import resource
import signal
import subprocess
import time
from pathlib import Path

import pytest
import rig
from browser import opened
from command_line import refusal, voipbench, voipbench_json
from pytest import approx
from traffic import VOIPBENCH

from voipbench.harness import run
from voipbench.harness.execution import evaluation

SHORT = "--sentences", 2, "--calls", 1, "--codec", "pcmu"
MATRIX = (*SHORT, "--device", "sim:call_variation_ms=9", "--profile", "gaussian:loss_percent=3", "--sweep", "seed=1:6")
PLAN = """
[matrix]
devices = ["sim:buffer=fixed"]
codecs = ["opus:{rate}"]
profiles = ["net.dat"]
seeds = [4, 5]
sweep = { device.depth_ms = [40, 60], rate = "12:24:12" }
[[test]]
id = "mine"
procedure = "jitter"
sentences = 2
calls = 1
"""


def test_a_sweep_gives_heat_maps_delay_against_quality_and_a_table():
    sweeps = "--sweep", "device.depth_ms=40:80:40", "--sweep", "profile.sigma_ms=0,30", "--seed", 1, "--seed", 2
    voipbench("run", *SHORT, "--device", "sim:buffer=fixed", "--profile", "uniform", *sweeps, "--out", "out")
    with open("out/results.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["seed"], row["sweep device.depth_ms"], row["sweep profile.sigma_ms"]) for row in rows] == [
        (seed, depth, sigma) for seed in "12" for depth in ("40", "80") for sigma in ("", "0", "30")
    ]
    assert [float(row["delay_ms"]) for row in rows[:2] + rows[3:5]] == approx([40, 40, 80, 80], abs=0.1)
    assert rows[2]["mos"] != rows[8]["mos"] and rows[1]["mos"] == rows[7]["mos"]
    with opened("out/report.html") as page:
        scores = page.locator(".heat").nth(1).locator("td.number").all_inner_texts()
        points = page.evaluate(
            "document.querySelector('.tradeoff').data.map(trace => [trace.name, trace.x[0], trace.y[2]])"
        )
    mean = approx((float(rows[2]["mos"]) + float(rows[8]["mos"])) / 2, abs=0.006)
    assert float(scores[2]) == mean and points[0] == ["sim:buffer=fixed,depth_ms=40 · pcmu", 40, mean]


def test_a_plan_holds_a_matrix_which_the_command_line_overrides_and_which_resumes():
    Path("plans").mkdir()
    Path("plans/plan.toml").write_text(PLAN)
    Path("plans/net.dat").write_text("30\n40")
    whole = voipbench_json("run", "plans/plan.toml", "--out", "out")
    cells = {
        (each["device"][-2:], each["codec"], each["seed"]) for each in whole["results"] if each["condition"] == "net"
    }
    assert cells == {(depth, f"opus:{rate}000", seed) for depth in ("40", "60") for rate in (12, 24) for seed in (4, 5)}
    assert voipbench_json("run", "--resume", "out") == whole
    one = voipbench_json("run", "plans/plan.toml", "--seed", 5, "--sweep", "device.depth_ms=60", "--sweep", "rate=24")
    assert one["results"] == whole["results"][-2:]


def test_a_tests_parameter_is_swept():
    found = run("ts26132:8.10.1", codec="l16", calls=1, sweep="parameters.direction=send,receive").results
    assert [(each.test, next(iter(each.values))) for each in found] == [
        (f"ts26132:8.10.1[direction={way}]", f"{way}_delay_ms") for way in ("send", "receive")
    ]


@pytest.mark.parametrize(
    ("sweep", "cause"),
    [
        ("depth", "give each name once"),
        ("depth=1,2", "no device, codec or profile has {depth}"),
        ("device.dept_ms=1", 'Did you mean "depth_ms"'),
        ("profile.sigma_ms=1", "give --profile too"),
        ("seed=9:1", "a range must rise"),
        ("seed=0:99999999999", "at most 100000 steps"),
        ("seed=-1", "seeds 1"),
    ],
)
def test_a_fault_in_a_sweep_is_named(sweep, cause):
    assert cause in refusal("run", "--sweep", sweep)


def test_a_large_run_keeps_the_failures_sections(monkeypatch):
    monkeypatch.setattr(evaluation, "_MOST_LONG_CALLS", 2)
    devices = ["sim", "sim:depth_ms=30", "sim:output_delay_ms=300"]
    outcome = run(device=devices, profile="reference", sentences=2, calls=1, out="out")
    page = Path("out/report.html").read_text()
    assert [f'id="result-{number}"' in page for number in range(3)] == [True, False, True] and len(outcome.results) == 3


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return voipbench_json("run", *MATRIX, "--jobs", 1, "--out", tmp_path_factory.mktemp("whole"))


def calls():
    return {path: path.stat().st_mtime_ns for path in Path("out/calls").glob("*/[0-9]*/call.json")}


def test_the_order_of_the_cells_changes_no_value(whole):
    seeds = (word for seed in range(6, 0, -1) for word in ("--seed", seed))
    backwards = voipbench_json("run", *MATRIX[:-2], *seeds, "--jobs", 2)["results"]
    assert sorted(backwards, key=lambda result: result["seed"]) == whole["results"]


@pytest.mark.parametrize("jobs", [rig.long(1), 2])
def test_a_run_that_is_killed_at_random_and_resumed_equals_a_whole_one(whole, jobs):
    draw, kept = random.Random(jobs), {}
    command = [*VOIPBENCH, "run", *map(str, MATRIX), "--jobs", str(jobs), "--out", "out", "--resume"]
    for ending in (signal.SIGKILL, signal.SIGINT, signal.SIGKILL, signal.SIGKILL):
        process, target = (
            subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL),
            len(kept) + draw.randint(1, 2),
        )
        while len(calls()) < target and process.poll() is None:
            time.sleep(0.002)
        time.sleep(draw.uniform(0, 0.04))
        process.send_signal(ending)
        process.wait()
        assert kept.items() <= calls().items()
        kept = calls()
    assert voipbench_json("run", "--resume", "--out", "out") == whole
    assert kept.items() <= calls().items() and len(calls()) == 18 and not list(Path("out").rglob(".*"))


def test_a_run_goes_on_after_the_disk_was_full(whole):
    """Files may not grow past 100 kB, which fails a write as a full disk does."""
    full = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))}
    assert "--resume --out out" in refusal("run", *MATRIX, "--out", "out", **full)
    assert not list(Path("out").rglob(".*"))
    assert voipbench_json("run", *MATRIX, "--out", "out", "--resume") == whole


def test_a_run_that_fails_removes_what_its_other_workers_had_half_written(monkeypatch):
    """The first worker to write audio stays in the middle of its call's folder, and the second one fails."""
    Path("sitecustomize.py").write_text(
        "import contextlib, os, time\nfrom voipbench.harness.runs import folder\n"
        "def write_flac(*_, **__):\n"
        "    with contextlib.suppress(FileExistsError):\n        os.mkdir('taken')\n        time.sleep(60)\n"
        "    raise OSError('the disk is full')\n"
        "folder.write_flac = write_flac\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()))
    assert "the disk is full" in refusal("run", *MATRIX, "--jobs", 2, "--out", "out")
    assert not list(Path("out").rglob(".*"))


def test_a_run_is_resumed_only_with_the_same_input_and_replaced_only_if_asked():
    Path("net.dat").write_text("20")
    command = "run", *SHORT, "--profile", "net.dat", "--out", "out"
    voipbench(*command)
    Path("out/notes.txt").write_text("mine")
    before = Path("out/result.json").read_text()
    assert "--resume or --overwrite" in refusal(*command) and "differs in --seed" in refusal(
        *command, "--resume", "--seed", 1
    )
    Path("net.dat").write_text("30")
    assert "differs in a profile" in refusal(*command, "--resume") and Path("out/result.json").read_text() == before
    assert voipbench_json(*command, "--overwrite")["results"][1]["values"]["compensation_ms"] == 30
    assert Path("out/notes.txt").exists()
    os.remove("out/run.json")
    assert "already holds" in refusal(*command, "--overwrite")


def test_a_stored_command_is_not_run_by_resuming():
    voipbench("run", *SHORT, "--profile", "reference", "--out", "out")
    manifest = json.loads(Path("out/run.json").read_text())
    manifest["settings"]["device"] = ["exec:touch made {port}"]
    Path("out/run.json").write_text(json.dumps(manifest))
    assert "Give its whole command again" in refusal("run", "--resume", "--out", "out") and not Path("made").exists()
