"""Plans, their rows and their reports."""

import re
from pathlib import Path

import pytest
from browser import opened
from command_line import refusal, voipbench, voipbench_json

from voipbench.harness.config.curve_files import read_curve

RESPONSE = """
[variants.thin]
band = "narrowband"
codecs = ["l16:128"]
[variants.wide]
like = "thin"
band = "wideband"
codecs = ["l16:256"]

[[test]]
id = "mine:{variant}.send"
procedure = "sensitivity"
terminals = ["electrical"]
sentences = 2
parameters = { path = "send", bands_per_octave = [3], is_junction = true }
in.thin.high_hz = 3150
limit = [{ value = "gains_db", lower = [[300, -1], [3000, -1]], upper = [[300, 2], [3000, 2]] }]

[[test]]
id = "mine:{band}.receive"
like = "mine:{variant}.send"
parameters.path = "receive"
"""


def test_every_clause_of_ts26132_is_listed_in_each_band():
    ids = [test["id"] for test in voipbench_json("list")]
    for band in (7, 8, 9, 10):
        clauses = {int(name.split(".")[1]) for name in ids if name.startswith(f"ts26132:{band}.")}
        assert clauses == {*range(2, 9), *range(10, 14)}
    assert {f"tr26954:{clause}" for clause in ("5.1", "5.3", "5.4", "A", *(f"6.{n}" for n in range(1, 10)))} <= set(ids)


def test_variants_repeat_a_test_and_the_number_of_jobs_changes_no_value():
    Path("plan.toml").write_text(RESPONSE)
    alone, shared = (voipbench_json("run", "plan.toml", "--jobs", jobs, "--out", jobs) for jobs in (1, 2))
    assert alone == shared == voipbench_json("report", 2)
    rows = [(result["test"], result["values"]["frequencies_hz"][-1]) for result in alone["results"]]
    assert rows == [
        ("mine:thin.send", 3150),
        ("mine:narrowband.receive", 3150),
        ("mine:wide.send", 8000),
        ("mine:wideband.receive", 8000),
    ]
    assert [result["checks"][0]["margin"] for result in alone["results"]] == pytest.approx([1] * 4, abs=0.1)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('like = "thin"', 'like = "thick"', "nothing before it has that name"),
        ("in.thin", "in.thick", "the keys of in must be of thin, wide"),
        ('path = "send"', 'pth = "send"', "unknown name"),
        ("[[300, -1], [3000, -1]]", "[[3000, -1], [300, -1]]", "rising order"),
        ('value = "gains_db"', 'value = "slr_db"', 'no value "slr_db" to mask'),
        ('codecs = ["l16:128"]', 'codecs = ["l16:128 > pcmu"]', "no change of codec"),
    ],
)
def test_a_fault_in_a_plan_is_named(old, new, cause):
    Path("plan.toml").write_text(RESPONSE.replace(old, new))
    assert cause in refusal("run", "plan.toml")


def test_the_report_draws_a_curve_with_its_mask_and_a_scenario_as_a_table():
    voipbench("run", "ts26132:8.4.5", "tr26954:6.8", "--codec", "g722", "--sentences", 6, "--out", "out")
    with opened("out/report.html") as page:
        lines = page.evaluate("document.querySelector('#result-0 .chart > div').data.map(trace => trace.y)")
        assert len(lines) == 3 and "Margin" in page.locator("#result-0").inner_text()
        table = page.locator(".matrix").inner_text()
        assert "DRX-40ms (emulated)" in table and re.search(r"send loss\s-?\d\.\d\d ± \d\.\d\d", table)


@pytest.mark.parametrize(
    "text",
    ["100,1.5\n1000,-2\n", "Ear 3.3\nHz;dB\n\n100;1,5\r\n1000;-2,0", '"100","1.5"\n1e3,-2', " 100\t1,5\n1000  -2 "],
)
def test_a_correction_table_is_read_as_people_save_it(text):
    Path("ear.txt").write_text(text, encoding="utf-16")
    assert read_curve(Path("ear.txt")) == [(100, 1.5), (1000, -2)]


@pytest.mark.parametrize(
    ("text", "cause"), [("100 1\n2oo 2", "line 2"), ("100 1\n1.000 2", "thousands"), ("200 1\n100 2", "must rise")]
)
def test_a_fault_in_a_correction_table_is_named(text, cause):
    Path("ear.txt").write_text(text)
    Path("bench.toml").write_text('[audio]\ndevice_out.channel = 1\nfree_field = "ear.txt"')
    assert cause in refusal("run", "--bench", "bench.toml")
