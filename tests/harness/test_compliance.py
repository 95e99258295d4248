"""The compliance table, and the questionnaire of P.1100 Annex C."""

import csv
from pathlib import Path

import pytest
from browser import opened
from command_line import refusal, voipbench, voipbench_json


def test_the_report_opens_with_clause_requirement_value_margin_and_verdict():
    device = "sim:front_to_back_db=8"
    voipbench("run", "p1100:10.1.3", "p1100:10.1.2", "p1100:11.13.1.car", "--device", device, "--out", "out", status=1)
    with opened("out/report.html") as page:
        rows = [row.split("\t") for row in page.locator("table").first.inner_text().splitlines()]
    assert [cell.lower() for cell in rows[0]] == ["clause", "test", "requirement", "value", "margin", "verdict"]
    assert [rows[1][0], *rows[1][2:5]] == ["10.1.3", "Front to back: at least 10", "8.00 dB", "-2.00"]
    assert [row[5].split()[0].lower() for row in rows[1:]] == ["fail", "pass", "skipped"]
    assert "further study" in rows[3][2]


def filled(*rows, **options):
    voipbench("form", "blank.csv", "--raters", 2)
    with open("blank.csv", encoding="utf-8-sig", newline="") as file:
        table = {row[0]: row for row in csv.reader(file)}
    with open("answers.csv", "w", newline="", encoding=options.pop("encoding", "utf-8")) as file:
        csv.writer(file, **options).writerows(
            [table["item"], *([item, condition, *table[item][2:4], *grades] for item, condition, *grades in rows)]
        )
    return "answers.csv"


@pytest.mark.parametrize(
    "options", [{}, {"delimiter": ";", "encoding": "cp1252"}, {"delimiter": "\t", "encoding": "utf-16"}]
)
def test_the_answers_enter_the_report_by_condition(options):
    rows = ("send_effort", "", 4, 5), ("send_level", "", 3, ""), ("send_effort", "<b>Straße", 2, "3,0")
    parked, driving = voipbench_json("run", "p1100:C", "--answers", filled(*rows, **options), "--out", "out")["results"]
    assert parked["values"] == {"opinion_send_level": 3, "opinion_send_effort": 4.5, "raters": 2}
    assert (driving["condition"], driving["values"]["opinion_send_effort"]) == ("<b>Straße", 2.5)
    assert "<b>Straße" not in Path("out/report.html").read_text()


def test_answers_can_follow_the_run_and_stay_with_it():
    assert voipbench_json("run", "p1100:C", "--out", "out", status=3)["verdict"] == "skipped"
    later = voipbench_json("report", "out", "--answers", filled(("stability", "", 5, 4)))
    assert later["results"][0]["values"]["opinion_stability"] == 4.5 and voipbench_json("report", "out") == later


@pytest.mark.parametrize(("grade", "cause"), [(4, 'line 2: "4" is not a grade. Give one of 1, 3, 5'), ("", "no grade")])
def test_a_fault_in_the_answers_is_named(grade, cause):
    assert cause in refusal("run", "p1100:C", "--answers", filled(("send_level", "", grade, "")))


def test_a_filled_form_is_not_overwritten():
    before = Path(filled(("stability", "", 5, 4))).read_bytes()
    assert "answers.csv" in refusal("form", "answers.csv") and Path("answers.csv").read_bytes() == before
