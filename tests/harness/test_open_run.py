"""A stored run opens from Python, with its results, recordings and packet logs."""

import csv
import json
import math
import shutil
from dataclasses import replace
from html import escape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from voipbench.harness import RunResult, open_run, run
from voipbench.harness.errors import InputError
from voipbench.scenarios import Check, Result

FIXTURES = Path(__file__).parents[1] / "fixtures"
PLAN = """
[[test]]
id = "late"
procedure = "jitter"
conditions = ["lossy.dat"]
limit = [{ value = "delay_ms", max = 50 }, { value = "delay_ms", max = 10, advice = true }]

[[test]]
id = "unset"
procedure = "jitter"
needs = ["teleport"]

[matrix]
seeds = [0, 7]
sweep = { device.depth_ms = [40, 60] }
"""


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("made")
    (folder / "plan.toml").write_text(PLAN)
    (folder / "lossy.dat").write_text("5\n" * 49 + "-1\n")
    options = {"device": "sim:buffer=fixed", "codec": "pcmu", "sentences": 1, "calls": 1, "jobs": 1}
    return run(folder / "plan.toml", out=folder / "run", **options)


@pytest.fixture
def copy():
    return Path(shutil.copytree(FIXTURES / "release-2/run", "run"))


def edit(path, change):
    document = json.loads(path.read_text())
    change(document)
    path.write_text(json.dumps(document))


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in (folder, *folder.rglob("*"))}


def test_a_run_opens_as_it_was_returned_and_is_left_untouched(made):
    before = stamps(made.folder)
    opened = open_run(str(made.folder))
    assert {result.verdict for result in opened.results} == {"pass", "fail", "skipped"}
    assert opened.to_json() == made.to_json() == json.loads((made.folder / "result.json").read_text())
    assert [(each.checks, each.events) for each in opened.results] == [(e.checks, e.events) for e in made.results]
    assert (opened.folder, opened.swept) == (made.folder, made.swept)
    assert opened.calls() and stamps(made.folder) == before


def test_invalid_results_and_a_stopped_run_open_as_they_were(copy):
    unmeasured = Check("mos", "invalid", None, 3, None, None, "ours", False, (), reason="mos could not be measured")
    results = [
        Result("a", "reference", invalid_reason="the rig was late", path="A to B", seed=3),
        Result("b", "reference", {"mos": None, "pair_scores": [1, None]}, {"mos": "silence"}, (unmeasured,)),
    ]
    document = RunResult(copy, results, "builtin", "1", "speech", "The device died.").to_json()
    (copy / "result.json").write_text(json.dumps(document))
    assert open_run(copy).to_json() == document


@pytest.mark.parametrize("name", ["run-format-1", "release-2/run"])
def test_a_released_run_opens_whole(name):
    def assert_holds(new, old):
        if isinstance(old, dict):
            for key in old:
                assert_holds(new[key], old[key])
        elif isinstance(old, list):
            for entries in zip(new, old, strict=True):
                assert_holds(*entries)
        else:
            assert new == old

    opened, stored = open_run(FIXTURES / name), json.loads((FIXTURES / name / "result.json").read_text())
    assert_holds(opened.to_json(), stored | {"quantities": {}})
    calls = opened.calls()
    assert [call.pcap for call in calls] == sorted((FIXTURES / name).glob("calls/*/*/call.pcap"))
    assert all(call.recordings and all(map(len, call.recordings.values())) for call in calls)


def test_an_early_failure_keeps_its_reason(copy):
    def fail(document):
        document["verdict"] = document["results"][1]["checks"][0]["verdict"] = "fail"
        document["results"][1] |= {"verdict": "fail", "reason": "delay_ms is 160, and must be at most 120"}

    edit(copy / "result.json", fail)
    assert open_run(copy).result("wifi").reason == "delay_ms is 160, and must be at most 120"


def test_the_secrets_of_an_early_release_are_hidden(copy):
    for path in (copy / "run.json", copy / "result.json"):
        path.write_text(path.read_text().replace("sim:depth_ms=60", "python:mine.py:Buffer,token=hunter2"))
    opened = open_run(copy)
    assert "hunter2" not in f"{opened.to_json()}{opened.calls()}{opened.rows()}"
    assert opened.calls(device=opened.results[0].device)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda run: shutil.rmtree(run), "not a run folder"),
        (lambda run: (run / "result.json").unlink(), "has not been evaluated"),
        (lambda run: (run / "result.json").write_text('{"format": 1, "ver'), "damaged"),
        (lambda run: (run / "result.json").write_text("[" * 100_000), "damaged"),
        (lambda run: edit(run / "run.json", lambda d: d.update(format=2)), "newer voipbench"),
        (lambda run: edit(run / "result.json", lambda d: d.update(format=2)), "newer voipbench: format"),
        (lambda run: edit(run / "result.json", lambda d: d["results"][1].update(checks=3)), "results 2 checks"),
        (lambda run: edit(run / "result.json", lambda d: d["results"][0]["values"].update(mos="4")), "values mos"),
        (lambda run: edit(run / "result.json", lambda d: d["results"][0]["values"].update(mos=math.nan)), "finite"),
        (lambda run: edit(run / "result.json", lambda d: d["results"][0].update(verdict="pass")), "does not follow"),
        (lambda run: (run / "signals/link.flac").symlink_to(FIXTURES / "public.txt"), "leads out of the run folder"),
    ],
)
def test_a_folder_that_cannot_be_opened_says_why(copy, damage, words):
    damage(copy)
    with pytest.raises(InputError, match=words):
        open_run(copy)


def test_a_call_gives_its_audio_and_its_packets(made):
    result = made.result("lossy", device="sim:buffer=fixed,depth_ms=60", seed=7)
    (call,) = made.calls("lossy", test=result.test, device=result.device, codec=result.codec, seed=7)
    assert (call.name, call.sample_rate, call.profile.delays_ms[-2:].tolist()) == ("speech-lossy", 8000, [5, -1])
    played, heard = (call.recordings[point] for point in ("network_in", "device_out"))
    lag = np.argmax(np.fft.irfft(np.fft.rfft(heard, 2**18) * np.fft.rfft(played, 2**18).conj()))
    assert 1000 * lag / call.sample_rate == pytest.approx(60, abs=5)
    pd.testing.assert_frame_equal(
        pd.DataFrame(call.packets), pd.read_csv(call.pcap.with_name("packets.csv")).astype({"duplicate": bool})
    )
    assert np.diff(call.packets["frame"][np.isnan(call.packets["actual_s"])]).tolist() == [50] * 4
    assert call.uplink_packets is None and made.calls(seed=1) == made.calls(test="unset") == []
    assert {call.seed for call in made.calls(seed=0)} == {0}


def test_a_call_between_two_terminals_has_the_packets_of_both():
    (call,) = open_run(FIXTURES / "release-2/run").calls(path="B to A")
    assert call.uplink_packets.keys() == call.packets.keys() and len(call.uplink_packets["frame"])


def test_changing_a_packet_log_changes_no_later_reading(made):
    made.calls()[-1].packets["offered_s"][:] = -1
    assert made.calls()[-1].packets["offered_s"].min() >= 0


def test_audio_is_read_when_asked_for_and_a_lost_call_is_named(copy):
    (copy / "calls/01-wifi-sim-pcmu/002-speech-wifi/device_out.flac").write_bytes(b"junk")
    (call,) = open_run(copy).calls("wifi")
    assert "device_out" in call.recordings and call.recordings.get("elsewhere") is None
    with pytest.raises(InputError, match="missing or damaged"):
        call.recordings["device_out"]
    shutil.rmtree(call.pcap.parent)
    with pytest.raises(InputError, match="01-wifi-sim-pcmu lacks"):
        open_run(copy).calls()
    assert open_run(copy).calls(test="gap")
    shutil.rmtree(copy / "calls")
    with pytest.raises(InputError, match="not its folder of calls"):
        open_run(copy).calls()


def test_the_rows_are_those_of_the_csv_file_with_numeric_columns(made):
    table = pd.DataFrame(open_run(made.folder).rows())
    with (made.folder / "results.csv").open(newline="") as file:
        headings = next(csv.reader(file))
    assert list(table) == headings and table.equals(pd.DataFrame(made.rows()))
    numbers = ["seed", *headings[headings.index("reason") + 1 :]]
    pd.testing.assert_frame_equal(table[numbers], pd.read_csv(made.folder / "results.csv")[numbers])
    assert list(table.select_dtypes("number")) == numbers and table["mos"].isna().all()
    assert set(table["sweep device.depth_ms"]) == {40, 60}


def test_a_swept_value_is_a_number_in_any_notation(made):
    results = [Result("t", "reference", device=name) for name in "ab"]
    swept = {"a": {"loss": "1e-3", "kind": "fixed"}, "b": {"loss": "2"}}
    table = pd.DataFrame(replace(made, results=results, swept=swept).rows())
    assert table["sweep loss"].tolist() == [0.001, 2] and table["sweep kind"][0] == "fixed"


def test_a_notebook_shows_a_row_for_each_result(made):
    assert repr(made) == f"<RunResult fail: {len(made.results)} results in {str(made.folder)!r}>"
    html = made._repr_html_()
    assert html.count("<tr>") == 1 + len(made.results) and "Receive ms" in html and "Path" not in html
    failed = next(result for result in made.results if result.verdict == "fail")
    for shown in (html, failed._repr_html_()):
        assert failed.reason in shown and f">{failed.values['delay_ms']:.1f}" in shown
    assert "*" not in html


def test_a_notebook_marks_what_is_only_indicative():
    stored = open_run(FIXTURES / "release-2/run")
    assert all(words in stored._repr_html_() for words in ("noise -143.85 dBm0", ">pass*<", "* Indicative"))
    assert "pass, indicative" in stored.result(test="noise-nb")._repr_html_()


def test_a_notebook_gets_no_markup_from_a_user():
    text = "<img src=x>"
    result = Result(text, text, {"mos": None}, {"mos": text}, invalid_reason=text, device=text, codec=text, path=text)
    for shown in (result, RunResult(Path(text), [result], text, text, text, text)):
        assert text not in shown._repr_html_() and escape(text) in shown._repr_html_()


def test_the_table_of_thousands_of_results_is_short_and_keeps_the_faults(made):
    results = [Result("t", "reference", {"delay_ms": 60.0}, seed=seed) for seed in range(5000)]
    results.append(Result("t", "reference", invalid_reason="the rig was late " * 10_000))
    html = replace(made, results=results)._repr_html_()
    assert len(html) < 30_000 and "60 of 5001" in html and "the rig was late" in html
    assert "Skipped" in replace(made, results=[])._repr_html_()
