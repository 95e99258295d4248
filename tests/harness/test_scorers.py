import importlib.util
import shlex
import sys
from pathlib import Path

import numpy as np
import pytest
import rig
import soundfile
from children import has_ended
from command_line import refusal, voipbench_json

from voipbench.harness import run

# Scores by level difference, and misbehaves on the call that MISBEHAVE names.
SCORER = """
import os, pathlib, sys, time
import numpy as np, soundfile

def score(reference, degraded, sample_rate):
    with open("calls.txt", "a") as file:
        print(os.getpid(), sample_rate, len(reference), 10 * np.log10(np.mean(degraded**2)), file=file)
    how, _, call = os.environ.get("MISBEHAVE", " ").partition(" ")
    if str(len(pathlib.Path("calls.txt").read_text().splitlines())) == call:
        {"crash": os.abort, "hang": lambda: time.sleep(60), "raise": lambda: 1 / 0, "nonsense": lambda: 0}[how]()
        return 42
    print("some chatter, version 3")
    return 3.25

if __name__ == "__main__":
    (reference, rate), (degraded, _) = map(soundfile.read, sys.argv[1:])
    print("P.863 MOS-LQO:", score(reference, degraded, rate))
"""
COMMAND = shlex.join([sys.executable, "my scorer/mine.py", "{reference}", "{degraded}"])


@pytest.fixture(autouse=True)
def installed_plugin(monkeypatch):
    Path("my scorer/mine-1.2.dist-info").mkdir(parents=True)
    Path("my scorer/mine.py").write_text(SCORER)
    Path("my scorer/mine-1.2.dist-info/METADATA").write_text("Metadata-Version: 2.1\nName: mine\nVersion: 1.2\n")
    Path("my scorer/mine-1.2.dist-info/entry_points.txt").write_text(
        "[voipbench.scorers]\nmine = mine:score\nbroken = mine:absent\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(Path("my scorer").resolve()))
    monkeypatch.syspath_prepend(Path("my scorer").resolve())


@pytest.fixture
def stored():
    return run(profile="dly_profile_20msDRX_10pct_BLER_e2e", sentences=6, calls=1, codec="pcmu", out="out")


@pytest.mark.parametrize("scorer", ["mine", f"command:{COMMAND}"], ids=["plug-in", "command"])
@pytest.mark.parametrize(
    ("how", "cause"), [("crash", "signal 6"), ("hang", "more than 8 s"), ("raise", "ZeroDivision"), ("nonsense", "42")]
)
def test_a_fault_in_a_scorer_costs_one_score(stored, monkeypatch, scorer, how, cause):
    monkeypatch.setenv("MISBEHAVE", f"{how} 5")
    limit = ("--scorer-timeout-s", 8) if how == "hang" else ()
    result = voipbench_json("report", "out", "--scorer", scorer, *limit)["results"][1]
    assert result["values"]["pair_scores"] == [3.25, None, 3.25]
    assert result["values"]["quality_loss"] == 0
    assert cause in result["reasons"]["pair_scores"]
    assert any("over 1 of 2 pairs" in note for note in result["notes"])
    assert all(has_ended(line.split()[0]) for line in Path("calls.txt").read_text().splitlines())


def test_only_polqa_lifts_the_caveat_on_a_p863_limit(stored):
    for scorer, version, has_caveat in (("mine", "1.2", True), (f"polqa:{COMMAND}", Path(sys.executable).name, False)):
        document = voipbench_json("report", "out", "--scorer", scorer)
        (check,) = (check for check in document["results"][1]["checks"] if check["name"] == "quality_loss")
        assert (document["scorer_version"], any("P.863" in caveat for caveat in check["caveats"])) == (
            version,
            has_caveat,
        )
    _, rate, length, level_db = Path("calls.txt").read_text().splitlines()[-1].split()
    assert (int(rate), int(length)) == (48000, 8 * 48000)
    assert -29 < float(level_db) < -26  # -26 dBov while active


def test_a_scorer_that_never_scores_makes_the_limit_invalid_not_passed(stored):
    document = voipbench_json("report", "out", "--scorer", "command:false {reference} {degraded}", status=3)
    assert document["results"][1]["values"]["quality_loss"] is None
    assert "quality_loss could not be measured" in document["results"][1]["reason"]


def test_a_stored_command_is_not_run_unasked():
    run("skew", sentences=3, scorer=f"polqa:{COMMAND}", out="out")
    assert "--scorer" in refusal("report", "out")


def test_a_scorer_that_cannot_be_used_is_bad_input():
    assert "AttributeError" in refusal("run", "--scorer", "broken")
    assert "{degraded}" in refusal("run", "--scorer", "polqa:true {reference}")


@pytest.mark.parametrize(("name", "clean"), [("pesq", 4.5), ("visqol", 4.0)])
def test_the_extras_score_long_speech_pair_by_pair(name, clean):
    if not importlib.util.find_spec(name):
        rig.missing(name)
    count = 40 if name == "pesq" else 6  # pesq by itself aborts near 120 s
    reference = rig.speech(16000, count)
    degraded = reference.copy()
    degraded[128_000:256_000] *= np.repeat(np.random.default_rng(0).random(400) > 0.3, 320)
    soundfile.write("reference.wav", reference, 16000)
    soundfile.write("degraded.wav", np.pad(degraded, (3000, 0)), 16000)
    found = voipbench_json("analyze", "quality", "reference.wav", "degraded.wav", "--scorer", name)
    assert (found["scorer"], len(found["scores"])) == (name, count // 2)
    assert found["scores"][1] < clean < found["scores"][0]
