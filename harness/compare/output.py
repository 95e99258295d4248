"""A comparison as a table: for the terminal, as a page, and as Markdown for a pull request."""

import re

from ..report.page import render_page
from .changes import Change, Comparison

HEADINGS = ("Case", "Value", "Baseline", "Run", "Change", "Interval", "Outcome")

_ORDER = ("regression", "unclear", "improvement", "same")


def _row(change: Change) -> list[str]:
    digits = 1 if change.unit == "ms" else 2

    def number(value: float | None, sign: str = "") -> str:
        return "none" if value is None else f"{round(value, digits) + 0.0:{sign}.{digits}f}"

    interval = "" if change.low is None else f"{number(change.low, '+')} to {number(change.high, '+')}"
    figures = number(change.baseline), number(change.run), number(change.change, "+"), interval
    return [
        str(change.case),
        f"{change.title}, {change.unit}".removesuffix(", "),
        *figures,
        change.outcome + f": {change.remark}" * bool(change.remark),
    ]


def rows(comparison: Comparison) -> list[list[str]]:
    return list(map(_row, sorted(comparison.changes, key=lambda change: _ORDER.index(change.outcome))))


def headline(comparison: Comparison) -> str:
    count = sum(change.outcome == "regression" for change in comparison.changes)
    words = {"pass": "No regression", "invalid": "Invalid"}.get(
        comparison.verdict, f"{count} regression{'s' * (count > 1)}"
    )
    return f"{words} in {len(comparison.changes)} comparisons"


def remarks(comparison: Comparison) -> list[str]:
    criteria = comparison.criteria
    method = (
        f"The intervals hold together at {criteria.confidence_percent:g} %. "
        f"A change matters from {criteria.delay_ms:g} ms or {criteria.quality:g} MOS."
    )
    advice = ["More sentences or seeds would settle what is unclear."] * any(
        change.outcome == "unclear" for change in comparison.changes
    )
    return [*(f"Invalid: {reason}" for reason in comparison.invalid), *comparison.notes, *advice, method]


def as_html(comparison: Comparison) -> str:
    table = rows(comparison)
    return render_page(
        "compare.html",
        comparison=comparison,
        headline=headline(comparison),
        headings=HEADINGS,
        rows=table,
        remarks=remarks(comparison),
        charts=[],
    )


def _literal(text: str) -> str:
    """As code, so that a name is no link, mention, emoji or tag."""
    text = re.sub(r"\s+", " ", text).replace("|", "\\|")
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {text} {fence}"


def as_markdown(comparison: Comparison) -> str:
    def table(chosen: list[list[str]]) -> list[str]:
        lines = [
            list(HEADINGS),
            ["---", "---", *["--:"] * 4, "---"],
            *([_literal(case), *rest] for case, *rest in chosen),
        ]
        return [*(f"| {' | '.join(line)} |" for line in lines), ""] if chosen else []

    changed, same = ([row for row in rows(comparison) if (row[-1] == "same") == is_same] for is_same in (False, True))
    folded = [f"<details><summary>{len(same)} unchanged</summary>", "", *table(same), "</details>", ""] if same else []
    *named, method = remarks(comparison)
    return "\n".join(
        [
            f"### voipbench: {headline(comparison)}",
            "",
            *table(changed),
            *folded,
            *(f"- {_literal(words)}" for words in named),
            "",
            method,
            "",
        ]
    )
