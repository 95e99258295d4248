"""The ways in which a worse run could pass `compare`, each beside a run that is no worse."""

import contextlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import rig
from command_line import refusal, voipbench, voipbench_json
from pytest import approx

from voipbench.analysis.intervals import chance_of, shared_risk
from voipbench.harness import run

LOSS = "constant:loss_percent=3"
NOISE_LIMIT = '{ value = "noise_dbpa", max = -60 }'


def noise_plan(path, *limits):
    text = '[[test]]\nid = "noise"\nprocedure = "idle-noise"\npreset = "handset"\nparameters.direction = "receive"\n'
    Path(path).write_text(f"{text}limit = [{', '.join(limits)}]\n")
    return path


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Noise of about -66 and -34 dBPa against a limit of -60, and 3 % loss with concealment and without."""
    folder = tmp_path_factory.mktemp("stored")
    plan = noise_plan(folder / "plan.toml", NOISE_LIMIT)
    for name, noise_db in (("quiet", -62), ("noisy", -30)):
        run(plan, device=f"sim:receive_noise_db={noise_db}", codec="pcmu", out=folder / name)
    for name, kind in (("concealed", "auto"), ("bare", "none")):
        options = {"codec": "pcmu", "profile": LOSS, "sentences": 16, "calls": 1, "jobs": 1}
        run(device=f"sim:concealment={kind}", out=folder / name, **options)
    return folder


def limited(source, name, *limits):
    shutil.copytree(source, name)
    voipbench("report", name, "--plan", noise_plan(f"{name}.toml", *limits), status=[0, 1])
    return name


@contextlib.contextmanager
def edited(source, name, *, in_real_time=False):
    """Gives the results of a copy of a run, to be changed."""
    shutil.copytree(source, name)
    document = json.loads((path := Path(name, "result.json")).read_text())
    for row in document["results"] if in_real_time else ():
        row["values"]["steal_percent"] = 0.0
    yield document["results"]
    path.write_text(json.dumps(document))


def outcomes(document):
    return {change["name"]: change["outcome"] for change in document["changes"] if change["outcome"] != "same"}


@pytest.mark.parametrize(
    "limits",
    [
        ['{ value = "noise_dbpa", min = -200 }', NOISE_LIMIT],
        ['{ value = "noise_dbpa", max = -20 }'],
        rig.long(['{ value = "noise_dbpa", max = -60, source = "another" }']),
        rig.long([]),
    ],
)
def test_a_limit_that_was_added_moved_or_dropped_hides_no_rise_in_noise(stored, limits):
    noisy = limited(stored / "noisy", "noisy", *limits)
    (change,) = [
        each for each in voipbench_json("compare", stored / "quiet", noisy, status=1)["changes"] if each["remark"]
    ]
    assert (change["name"], change["outcome"], change["change"]) == ("noise_dbpa", "regression", approx(32, abs=1))
    assert voipbench_json("compare", stored / "noisy", noisy)["outcome"] == "same"
    assert voipbench_json("compare", noisy, stored / "quiet")["outcome"] == "same"


def test_a_value_that_fails_its_limit_by_more_is_a_regression_and_a_stricter_limit_is_none(stored):
    quiet, noisy = (limited(stored / name, name, '{ value = "noise_dbpa", max = -90 }') for name in ("quiet", "noisy"))
    assert "by more than before" in voipbench("compare", quiet, noisy, status=1).stdout
    assert "in both runs" in voipbench("compare", stored / "quiet", quiet).stdout


def test_nothing_compared_is_no_pass(stored):
    quiet, noisy = (limited(stored / name, name) for name in ("quiet", "noisy"))
    said = voipbench("compare", quiet, noisy, status=3).stdout
    assert "nothing was compared" in said and "--value" in said and "No regression" not in said
    assert outcomes(voipbench_json("compare", quiet, noisy, "--value", "noise_dbpa=3", status=1))


@pytest.mark.parametrize("bad_seed", [0, 2])
def test_a_limit_that_fails_with_one_seed_of_three_is_a_regression(stored, bad_seed):
    noisy = json.loads((stored / "noisy/result.json").read_text())["results"][0]
    with edited(stored / "quiet", "a") as rows:
        rows[:] = [rows[0] | {"seed": seed} for seed in range(3)]
    with edited("a", "b") as rows:
        rows[bad_seed] = noisy | {"seed": bad_seed, "device": rows[0]["device"]}
    for baseline in ("a", stored / "quiet"):
        assert f"now fails its limit, with seed {bad_seed}" in voipbench("compare", baseline, "b", status=1).stdout
    assert voipbench_json("compare", stored / "quiet", "a")["outcome"] == "same"


def test_advice_decides_nothing_and_a_known_part_can_break_a_limit(stored):
    for name, verdict in (("quiet", "met"), ("noisy", "missed")):
        with edited(stored / name, name) as rows:
            rows[0]["checks"] = [rows[0]["checks"][0] | {"verdict": verdict}]
    assert "misses advice" in voipbench("compare", "quiet", "noisy", "--fail-unclear").stdout
    for name, verdict in (("open", "skipped"), ("broken", "fail")):
        with edited(stored / "quiet", name) as rows:
            rows[0]["values"]["noise_dbpa"] = None
            rows[0]["checks"][0] |= {"verdict": verdict, "value": None, "reason": "only a part is known"}
    assert outcomes(voipbench_json("compare", "open", "broken", status=1)) == {"noise_dbpa": "regression"}


def test_a_limit_that_is_no_longer_judged_is_unclear(stored):
    with edited(stored / "quiet", "doubted") as rows:
        rows[0]["checks"][0]["verdict"] = "skipped"
    assert outcomes(voipbench_json("compare", stored / "quiet", "doubted")) == {"noise_dbpa": "unclear"}


def test_a_case_that_only_the_baseline_has_is_no_pass(stored):
    with edited(stored / "concealed", "short") as rows:
        del rows[1]
    with edited("short", "skipped") as rows:
        rows[0] |= {"verdict": "skipped", "reason": "it has no such codec", "values": {}, "checks": []}
    for name, words in (("short", f"{LOSS}, pcmu: only the baseline"), ("skipped", "it has no such codec")):
        assert words in voipbench("compare", stored / "concealed", name, status=3).stdout
    assert "Only in the run" in voipbench("compare", "short", stored / "concealed").stdout
    assert voipbench_json("compare", "skipped", "skipped", status=3)["verdict"] == "invalid"


def test_a_dead_device_is_a_regression_and_a_faulty_rig_is_not(stored):
    run(noise_plan("plan.toml", NOISE_LIMIT), device="sim:wiring=open", codec="pcmu", out="dead")
    assert outcomes(voipbench_json("compare", stored / "quiet", "dead", status=1))["noise_dbpa"] == "regression"
    with edited(stored / "noisy", "late") as rows:
        rows[0] |= {"verdict": "invalid", "reason": "the rig stalled"}
        rows[0]["checks"] = [check | {"verdict": "invalid"} for check in rows[0]["checks"]]
    assert voipbench_json("compare", stored / "quiet", "late", status=3)["changes"] == []


def test_a_device_that_no_longer_sends_is_a_regression_unless_our_buffer_may_be_the_cause(stored):
    for name, underruns in (("mute", 0), ("stalled", 1)):
        with edited(stored / "concealed", name, in_real_time=True) as rows:
            rows[1]["values"] |= {"send_delays_ms": [None], "reference_buffer_underruns": underruns}
    assert outcomes(voipbench_json("compare", stored / "concealed", "mute", status=1)) == {
        "send_delays_ms": "regression"
    }
    assert outcomes(voipbench_json("compare", stored / "concealed", "stalled")) == {"send_delays_ms": "unclear"}


def test_one_sentence_that_is_late_or_missing_is_a_regression_in_virtual_time(stored):
    with edited(stored / "concealed", "late") as rows:
        rows[1]["values"]["sentence_delays_ms"][9] += 100
        rows[1]["values"]["delay_ms"] += 100
    assert outcomes(voipbench_json("compare", stored / "concealed", "late", status=1)) == {"delay_ms": "regression"}
    with edited(stored / "concealed", "missing") as rows:
        rows[1]["values"]["sentence_delays_ms"][9] = None
    assert "1 more of 14 could not" in voipbench("compare", stored / "concealed", "missing", status=1).stdout


def test_a_sentence_that_another_seed_costs_is_unclear(stored):
    with edited(stored / "concealed", "other") as rows:
        rows[1]["values"]["sentence_delays_ms"][9] = rows[1]["values"]["delay_ms"] = None
        for row in rows:
            row["seed"] = 1
    assert voipbench_json("compare", stored / "concealed", "other")["outcome"] == "unclear"


def test_speech_that_goes_missing_in_real_time_is_a_regression(stored):
    with edited(stored / "concealed", "choppy", in_real_time=True) as rows:
        rows[1]["values"]["missing_speech_s"] = 3.0
        rows[1]["checks"] = [check for check in rows[1]["checks"] if check["name"] != "missing_speech_s"]
    found = voipbench_json("compare", stored / "concealed", "choppy", status=1)
    assert outcomes(found) == {"missing_speech_s": "regression"}


def test_a_stall_in_one_short_call_is_no_regression(stored):
    """The worst short call lifts all the sentences' delays alike. If the long call is as late, the device is."""
    for name, lifted in (("stalled", ()), ("deeper", ("constant_delay_ms",))):
        with edited(stored / "concealed", name, in_real_time=True) as rows:
            for key in ("sentence_delays_ms", "call_delays_ms", "delay_ms", *lifted):
                rows[0]["values"][key] = np.add(rows[0]["values"][key], 60).tolist()
    assert voipbench_json("compare", stored / "concealed", "stalled")["outcome"] == "unclear"
    assert voipbench_json("compare", stored / "concealed", "deeper", status=1)["outcome"] == "regression"


def test_in_real_time_taking_all_concealment_away_is_a_regression(stored):
    """The host's share is a stall in each run, which costs a pair some quality and two sentences some delay."""
    for name, pair in (("concealed", 2), ("bare", 4)):
        with edited(stored / name, name, in_real_time=True) as rows:
            rows[0]["values"]["pair_scores"][pair] -= 0.15
            rows[1]["values"]["sentence_delays_ms"][2 * pair] += 60
    found = voipbench_json("compare", "concealed", "bare", status=1)
    assert outcomes(found) == {"pair_scores": "regression"}
    assert voipbench_json("compare", stored / "concealed", "concealed", "--fail-unclear")["outcome"] == "same"


def scattered(source, name, falls):
    with edited(source, name, in_real_time=True) as rows:
        for row in rows:
            row["values"]["sentence_delays_ms"] = [20.0] * 2 * (len(falls) + 1)
            row["values"]["pair_scores"] = [3.5] * (len(falls) + 1)
        rows[1]["values"]["pair_scores"][1:] = np.subtract(3.5, falls).tolist()
    return name


def test_what_is_unclear_is_headed_so_and_as_many_sentences_as_it_asks_for_settle_it(stored):
    falls = [0.7, -0.3, 0.2, 0.6, -0.2, 0.5, -0.1]
    runs = scattered(stored / "concealed", "a", [0] * 7), scattered(stored / "concealed", "b", falls)
    found = voipbench_json("compare", *runs)
    (change,) = [each for each in found["changes"] if each["outcome"] == "unclear"]
    # The textbook's size for a mean of 0.2 and a deviation of 0.41, at 5 % and with a power of 80 %, is 35 pairs.
    assert (change["needed"], change["needed_of"]) == (approx(2 * 36, abs=4), "sentences")
    assert (found["verdict"], found["outcome"]) == ("pass", "unclear")
    said = voipbench("compare", *runs, "--html", "page.html", "--markdown", "comment.md").stdout
    for text in (said, Path("page.html").read_text(), Path("comment.md").read_text()):
        assert "Unclear in 1 of" in text and f"About {change['needed']} sentences" in text
        assert "No regression" not in text and ">pass<" not in text
    assert voipbench_json("compare", *runs, "--fail-unclear", status=1)["verdict"] == "fail"
    count = change["needed"] // 2 - 1
    longer = scattered("a", "c", [0] * count), scattered("a", "d", np.resize(falls, count))
    assert outcomes(voipbench_json("compare", *longer, status=1)) == {"pair_scores": "regression"}


def test_tests_that_share_a_risk_take_no_more_than_it_together():
    assert shared_risk(0.05, [1] * 5) == approx(0.01) and shared_risk(0.05, [0, 0.01, 0.5, 1]) == approx(0.02)
    assert chance_of([(4.0, 6)], 2 * 2.447) == approx(0.05, abs=1e-4)  # from a table of Student's t


@pytest.mark.parametrize("test", ["jitter", rig.long("round-trip"), rig.long("pairs")])
def test_a_figure_has_the_title_of_one_of_runs_only_if_it_is_that_figure(test):
    Path("plan.toml").write_text(f'[[test]]\nid = "own"\nprocedure = "{test}"\n')
    options = {"device": "sim:call_variation_ms=15", "codec": "pcmu", "sentences": 6, "calls": 2, "jobs": 1}
    network = {} if test == "round-trip" else {"profile": "gaussian:sigma_ms=20,loss_percent=3"}
    document = run("plan.toml", out="run", **options | network).to_json()
    titles = {quantity["title"].lower(): name for name, quantity in document["quantities"].items()}
    values = {row["condition"]: row["values"] for row in document["results"]}
    changes = [change for change in voipbench_json("compare", "run", "run")["changes"] if change["title"] in titles]
    assert changes
    for change in changes:
        assert change["run"] == approx(values[change["condition"]][titles[change["title"]]], abs=0.001), change


@pytest.mark.long
def test_a_wider_mask_hides_no_change_of_its_curve():
    def response(name, device, low_db):
        Path("plan.toml").write_text(
            '[[test]]\nid = "own"\nprocedure = "sensitivity"\nparameters = { path = "send", bands_per_octave = [3] }\n'
            f'limit = [{{ value = "gains_db", lower = [[300, {low_db}], [3000, {low_db}]] }}]\n'
        )
        return run("plan.toml", device=device, codec="l16", sentences=2, out=name).folder

    baseline = response("baseline", "sim", -100)
    assert (
        "so has its mask" in voipbench("compare", baseline, response("a", "sim:send_low_hz=900", -150), status=3).stdout
    )
    assert "so has its mask" not in voipbench("compare", baseline, response("b", "sim", -150), status=[0, 3]).stdout


def test_a_guard_that_holds_is_no_comparison_and_an_earlier_release_needs_none(stored):
    with edited(stored / "concealed", "earlier") as rows:
        for row in rows:
            row["checks"] = [check for check in row["checks"] if check["name"] != "missing_speech_s"]
            del row["values"]["missing_speech_s"]
    assert voipbench_json("compare", "earlier", stored / "concealed")["outcome"] == "same"
    assert "missing_speech_s" in voipbench("compare", stored / "concealed", "earlier").stdout
    with edited(stored / "concealed", "alone") as rows:
        for row in rows:
            row["values"] = {"missing_speech_s": row["values"]["missing_speech_s"]}
            row["checks"] = [check for check in row["checks"] if check["name"] == "missing_speech_s"]
    assert "nothing was compared" in voipbench("compare", "alone", "alone", status=3).stdout


def test_damaged_results_are_refused(stored):
    with edited(stored / "quiet", "check") as rows:
        del rows[0]["checks"][0]["maximum"]
    with edited(stored / "quiet", "value") as rows:
        rows[0]["values"]["noise_dbpa"] = "low"
    for name in ("check", "value"):
        assert "is damaged" in refusal("compare", stored / "quiet", name)


def test_no_output_replaces_a_file_of_a_run_or_the_archive(stored):
    for name in ("a", "b"):
        shutil.copytree(stored / "quiet", name)
    Path("link.html").symlink_to("a/report.html")
    voipbench("history", "add", "a", "--archive", "archive.html")
    kept = {path: path.read_bytes() for path in map(Path, ("a/report.html", "b/result.json", "archive.html"))}
    for option, name in (("--html", "a/report.html"), ("--markdown", "b/result.json"), ("--html", "link.html")):
        assert "another name" in refusal("compare", "a", "b", option, name)
    assert "one file" in refusal("compare", "a", "b", "--html", "both", "--markdown", "both")
    trend = "history", "trend", "noise_dbpa", "--archive", "archive.html", "--plot"
    for name in ("archive.html", "a/report.html"):
        assert "another name" in refusal(*trend, name)
    assert kept == {path: path.read_bytes() for path in kept}
    for _ in range(2):  # an earlier output is no input
        voipbench("compare", "a", "b", "--html", "b/comparison.html", "--markdown", "b/comment.md")
        voipbench(*trend, "trend.html")
