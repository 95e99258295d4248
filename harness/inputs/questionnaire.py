"""The questionnaire of P.1100 Annex C, as a table to fill in with a spreadsheet."""

import csv
import io
import re
from pathlib import Path

from ...profiles.profile import REFERENCE
from ...profiles.text import read_text
from ...scenarios.hands_free.questionnaire import QUESTIONS
from ..config.specs import suggest
from ..errors import InputError

_OURS = ("item", "condition", "question", "scale")


def blank_form(raters: int) -> str:
    """The text of a CSV file with a row for each question, and an empty column for each rater."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*_OURS, *(f"rater {number}" for number in range(1, raters + 1))])
    for name, question in QUESTIONS.items():
        writer.writerow([name, "", question.title, f"Table {question.table}: {question.ends}", *[""] * raters])
    return text.getvalue()


def _table(path: Path) -> list[tuple[int, list[str]]]:
    """The file's rows from that of the headings on, each after the number of its line."""
    lines = read_text(path).split("\n")
    for index, line in enumerate(lines):
        for delimiter in ",;\t":
            if delimiter in line and "item" in (cell.strip(' "\xa0').lower() for cell in line.split(delimiter)):
                reader = csv.reader((f"{line}\n" for line in lines[index:]), delimiter=delimiter, skipinitialspace=True)
                try:
                    return [(index + reader.line_num, [cell.strip() for cell in row]) for row in reader]
                except csv.Error as error:
                    raise InputError(f"{path}, line {index + reader.line_num}: {error}.") from error
    raise InputError(f'{path}: no column is headed "item". Begin with what `voipbench form` writes.')


def read_answers(path: Path) -> dict[str, dict[str, list[int]]]:
    """The grades by condition and question. Every column that is not ours is a rater's; an empty cell is no answer."""
    (_, headings), *rows = _table(path)
    headings = [heading.lower() for heading in headings]
    answers: dict[str, dict[str, list[int]]] = {}
    for number, row in (entry for entry in rows if any(entry[1])):
        cells = list(zip(headings + [""] * len(row), row, strict=False))
        item = dict(cells).get("item", "").lower()
        where = f"{path}, line {number}"
        if item not in QUESTIONS:
            raise InputError(f'{where}: "{item[:40]}" is not a question. {suggest(item, QUESTIONS)}')
        for cell in (cell for heading, cell in cells if cell and heading not in _OURS):
            if not re.fullmatch(r"[1-5]([.,]0+)?", cell) or int(cell[0]) not in QUESTIONS[item].grades:
                grades = ", ".join(map(str, QUESTIONS[item].grades))
                raise InputError(f'{where}: "{cell[:40]}" is not a grade. Give one of {grades}, or nothing.')
            answers.setdefault(dict(cells).get("condition") or REFERENCE, {}).setdefault(item, []).append(int(cell[0]))
    if not answers:
        raise InputError(f"{path}: no grade has been filled in.")
    return answers
