"""What a run makes of a capture, a log or a Mahimahi file."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import rig
from command_line import voipbench, voipbench_json

from voipbench.harness import InputError, open_run, run
from voipbench.harness.tools.compare.changes import compare
from voipbench.harness.tools.compare.outcomes import Criteria
from voipbench.profiles import Profile, write_profile

QUICK = {"codec": "pcmu", "sentences": 4, "calls": 1, "jobs": 1}


def handover_ms(at_s, length_s=60):
    delays_ms = 25 + np.arange(50 * length_s) * 7 % 23 / 2
    delays_ms[round(50 * at_s) :][:15] += np.arange(300, 0, -20)
    return delays_ms


def log(name, delays_ms):
    Path(name).write_text("time_s,delay_ms\n" + "".join(f"{i / 50},{ms}\n" for i, ms in enumerate(delays_ms)))
    return name


def notes(result):
    return " ".join(result.notes)


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """One handover, at 11.8 s and so between two sentences, in each way that it can be given."""
    folder = tmp_path_factory.mktemp("replay")
    delays_ms = handover_ms(11.8)
    for name in ("file", "placed"):
        write_profile(Profile(name, delays_ms), folder / f"{name}.dat")
    profiles = [
        log(f"{folder}/log.csv", delays_ms),
        log(f"{folder}/later.csv", handover_ms(45.3)) + ":start_s=30,length_s=20",
        log(f"{folder}/kept.csv", delays_ms) + ":timing=as-is",
        log(f"{folder}/missed.csv", handover_ms(45.3)) + ":timing=as-is",
        log(f"{folder}/short.csv", handover_ms(1, 3)),
        f"{folder}/file.dat",
        f"{folder}/placed.dat:timing=placed",
    ]
    return run(out=folder / "run", profile=profiles, limit="trace_events_on_speech>=1", **QUICK)


def test_a_log_meets_speech_wherever_its_event_lies(mixed):
    results = {result.condition: result for result in mixed.results}
    assert results["file"].values["quality_loss"] < 0.05
    for name in ("log", "later", "short", "placed"):
        values = results[name].values
        assert values["quality_loss"] > 0.3
        assert values["quality_loss"] == pytest.approx(results["log"].values["quality_loss"], rel=0.2)
        assert values["pair_quality_losses"][0] < 0.05
        assert (values["trace_events"], values["trace_events_on_speech"], results[name].verdict) == (1, 1, "pass")
    assert results["placed"].values == results["log"].values


def test_a_log_as_it_is_gives_the_values_of_a_profile_file(mixed):
    kept, file = (mixed.result(condition=name) for name in ("kept", "file"))
    assert kept.values == file.values
    assert "not placed on speech (timing=as-is)" in notes(kept) and "placed" not in notes(file)
    assert kept.verdict == "measured"  # the limit on events is not judged


def test_the_result_says_what_was_left_out_or_looped(mixed):
    said = {result.condition: notes(result) for result in mixed.results}
    assert "not played to its end: only 8 s of its 60 s, with all its events" in said["log"]
    assert "The worst, at 45.3 s of the trace" in said["later"]
    assert "looped" in said["short"] and "looped" not in said["log"]
    assert "at 45 s, was not played. Give worst_s=16" in said["missed"] and "worst part" not in said["kept"]


def test_the_report_has_the_worst_pair_and_leads_from_a_glitch_to_the_trace(mixed):
    page = (mixed.folder / "report.html").read_text()
    assert "Greatest loss of a pair" in page.partition('id="verdicts"')[2].partition("</tr>")[0]
    glitches = page.partition("jitter: later")[2].partition("In the trace, s")[2]
    trace_s = re.search(r'<td class="number">[\d.]+</td><td class="number">([\d.]+)</td>', glitches)[1]
    assert float(trace_s) == pytest.approx(45.3, abs=0.1)


def test_the_stored_profile_is_what_was_played(mixed):
    (call,) = mixed.calls(condition="log")
    frames, packets = call.packets["frame"] - 150, call.packets
    played_ms = 1000 * (packets["planned_s"] - packets["offered_s"])
    assert played_ms[frames >= 0] == pytest.approx(call.profile.delays_ms[frames[frames >= 0]], abs=0.01)
    assert played_ms.max() > 300
    assert open_run(mixed.folder).result(condition="log").values == mixed.result(condition="log").values


def test_compare_and_resume_do_not_mix_the_timings():
    log("drive.csv", handover_ms(11.8))
    run(out="old", profile="drive.csv:timing=as-is", **QUICK)
    run(out="new", profile="drive.csv", **QUICK)
    for runs, option in ((("old", "new"), "timing=as-is"), (("new", "old"), "timing=placed")):
        with pytest.raises(InputError, match=option):
            compare(*map(Path, runs), Criteria())
    # As an earlier release would have left it, had it been interrupted.
    expected = open_run("old").result(condition="drive").values
    manifest = json.loads(Path("old/run.json").read_text().replace(":timing=as-is", ""))
    del manifest["places_traces"]
    Path("old/run.json").write_text(json.dumps(manifest))
    for _ in range(2):
        shutil.rmtree(next(Path("old").glob("calls/*/*speech-drive")))
        assert run(out="old", resume=True, profile="drive.csv", **QUICK).result(condition="drive").values == expected


def test_an_event_that_long_packets_pass_over_is_not_counted():
    delays_ms = handover_ms(11.8)
    delays_ms[[640, 671, 702]] = -1
    write_profile(Profile("drive", delays_ms), "drive.dat")
    outcome = run(out="run", profile="drive.dat:timing=placed", **QUICK | {"codec": ["pcmu", "pcmu,ptime=60"]})
    rows = [result.values for result in outcome.results if result.condition == "drive"]
    assert [row["trace_events_played"] for row in rows] == [1 + row["packets_lost"] for row in rows]
    assert [(row["trace_events"], row["packets_lost"]) for row in rows] == [(4, 3), (4, 1)]


def test_an_outage_that_outlasts_the_call_is_not_called_played():
    delays_ms = np.full(3000, 30.0)
    delays_ms[500:2000] = -1
    write_profile(Profile("long", delays_ms), "long.dat")
    write_profile(Profile("dead", np.full(100, -1.0)), "dead.dat")
    outcome = run(out="run", profile=["long.dat:timing=placed", "dead.dat:timing=placed"], **QUICK)
    said = notes(outcome.result(condition="long"))
    assert "An event was cut short" in said and "all its events" not in said
    assert "Every frame of dead is lost" in notes(outcome.result(condition="dead"))


def test_the_history_keeps_the_timings_apart():
    log("drive.csv", handover_ms(11.8))
    for label, keys in (("old", ":timing=as-is"), ("new", "")):
        run(out=f"runs/{label}", profile=f"drive.csv{keys}", label=label, **QUICK)
    voipbench("history", "add", "runs")
    trend = "history", "trend", "quality_loss", "--condition", "drive"
    assert {point["label"]: point["is_placed"] for point in voipbench_json(*trend)} == {"old": False, "new": True}
    text = voipbench(*trend, "--plot", "trend.html").stdout
    assert "Only some of these runs placed drive on speech" in text
    for shown in (text, Path("trend.html").read_text()):
        assert "drive (placed)" in shown and "drive (as-is)" in shown
    assert "placed" not in voipbench("history", "trend", "trace_events").stdout


def test_a_plan_takes_the_option_and_a_sweep_shifts_a_log():
    write_profile(Profile("drive", handover_ms(11.8)), "drive.dat")
    Path("plan.toml").write_text('[[test]]\nid = "a"\nprocedure = "jitter"\nconditions = ["drive.dat:timing=placed"]\n')
    expected = run("plan.toml", **QUICK).result(condition="drive").values["quality_loss"]
    swept = run(profile=log("drive.csv", handover_ms(11.8)), sweep="profile.start_s=1,3.3", **QUICK).rows()[1:]
    assert [row["sweep profile.start_s"] for row in swept] == [1, 3.3]
    assert [row["quality_loss"] for row in swept] == pytest.approx([expected] * 2, abs=0.1)


@pytest.mark.parametrize("test", ["dtmf", "round-trip", rig.long("ts103189:QoS_Voice_ac_01")])
def test_a_test_that_does_not_place_a_trace_says_so(test):
    results = run(test, profile=log("drive.csv", handover_ms(11.8)), sentences=2, calls=1, jobs=1).results
    measured = [result for result in results if result.condition == "drive" and not result.is_derived]
    assert measured and all("not placed on speech in this test" in notes(result) for result in measured)


@pytest.mark.long
@pytest.mark.parametrize("device", ["sim", "neteq"])
def test_the_worst_part_of_a_real_trace_counts_however_it_is_shifted(device):
    trace = f"{rig.test_data('traces/ATT-LTE-driving-2016.down')}:cross_kbps=500"
    parts = [f"start_s={start_s},worst_s=32" for start_s in (0, 1.3, 4)]
    parts += [f"start_s={start_s},length_s=32" for start_s in (82, 84.5)]
    results = run(device=device, profile=[f"{trace},{part}" for part in parts], sentences=8, calls=1).results[1:]
    losses = [result.values["quality_loss"] for result in results]
    assert losses[0] > 0.2
    assert losses == pytest.approx([losses[0]] * len(parts), abs=0.1, rel=0.2)
    assert all(result.values["pair_quality_losses"][0] < 0.1 for result in results)
