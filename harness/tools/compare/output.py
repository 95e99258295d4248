"""A comparison as a table: for the terminal, as a page, and as Markdown for a pull request."""

import re
from pathlib import Path

from ...report.page import render_page
from .outcomes import WORST_FIRST, Change, Comparison

HEADINGS = ("Case", "Value", "Baseline", "Run", "Change", "Interval", "Outcome")

_METHOD = "A change matters from"
"""The first words of the last remark, by which `is_comparison` knows a file."""


def _row(change: Change) -> list[str]:
    digits = 1 if change.unit == "ms" else 2

    def number(value: float | None, sign: str = "") -> str:
        return "none" if value is None else f"{round(value, digits) + 0.0:{sign}.{digits}f}"

    interval = "" if change.low is None else f"{number(change.low, '+')} to {number(change.high, '+')}"
    figures = number(change.baseline), number(change.run), number(change.change, "+"), interval
    needs = f"needs {change.needed} {change.needed_of}" if change.needed else ""
    remark = "; ".join(filter(None, (change.remark, needs)))
    return [
        str(change.case),
        f"{change.title}, {change.unit}".removesuffix(", "),
        *figures,
        f"{change.outcome}: {remark}" if remark else change.outcome,
    ]


def rows(comparison: Comparison) -> list[list[str]]:
    """The cells under `HEADINGS` for each change, the worst first."""
    return list(map(_row, sorted(comparison.changes, key=lambda change: WORST_FIRST.index(change.outcome))))


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def headline(comparison: Comparison) -> str:
    """The outcome in a few words, with the number of changes behind it."""
    total = _counted(len(comparison.changes), "comparison")
    unclear = comparison.count("unclear")
    if comparison.outcome == "unclear":
        return f"Unclear in {unclear} of {total}"
    words = {
        "regression": f"{_counted(comparison.count('regression'), 'regression')} in {total}",
        "invalid": f"Invalid, with {total}" if comparison.changes else "Invalid: nothing was compared",
        "same": f"No regression in {total}",
    }[comparison.outcome]
    return f"{words}, {unclear} unclear" if unclear else words


def _advice(comparison: Comparison) -> list[str]:
    """Says how many sentences, calls and seeds would settle the unclear changes, and whether those pass."""
    most = {
        unit: max((change.needed or 0 for change in comparison.changes if change.needed_of == unit), default=0)
        for unit in ("sentences", "calls", "seeds")
    }
    sizes = " and ".join(f"{count} {unit}" for unit, count in most.items() if count)
    advice = [f"About {sizes} in both runs would settle what chance leaves unclear."] if sizes else []
    if comparison.outcome == "unclear" and not comparison.criteria.fail_unclear:
        advice.append("What is unclear passes, unless you give --fail-unclear.")
    return advice


def remarks(comparison: Comparison) -> list[str]:
    """The sentences below the table. The last one gives the criteria."""
    criteria = comparison.criteria
    method = (
        f"{_METHOD} {criteria.delay_ms:g} ms or {criteria.quality:g} MOS. "
        f"The risk that chance passes for a regression is at most {100 - criteria.confidence_percent:g} % in all."
    )
    return [*(f"Invalid: {reason}" for reason in comparison.invalid), *comparison.notes, *_advice(comparison), method]


def is_comparison(path: Path) -> bool:
    """Whether a file is a page or a comment that `compare` wrote, and so no part of a run whose folder it is in."""
    return path.is_file() and _METHOD.encode() in path.read_bytes()


def as_html(comparison: Comparison) -> str:
    return render_page(
        "compare.html",
        comparison=comparison,
        headline=headline(comparison),
        headings=HEADINGS,
        rows=rows(comparison),
        remarks=remarks(comparison),
        charts=[],
    )


def _literal(text: str) -> str:
    """Text as Markdown code, so that a name in it is no link, mention, emoji or tag."""
    text = re.sub(r"\s+", " ", text).replace("|", "\\|")
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    return f"{fence} {text} {fence}"


def as_markdown(comparison: Comparison) -> str:
    """The comparison as a comment for a pull request, with the unchanged rows folded away."""

    def table(chosen: list[list[str]]) -> list[str]:
        lines = [
            list(HEADINGS),
            ["---", "---", *["--:"] * 4, "---"],
            *([_literal(case), *rest] for case, *rest in chosen),
        ]
        return [*(f"| {' | '.join(line)} |" for line in lines), ""] if chosen else []

    changed = [row for row in rows(comparison) if row[-1] != "same"]
    same = [row for row in rows(comparison) if row[-1] == "same"]
    folded = [f"<details><summary>{len(same)} unchanged</summary>", "", *table(same), "</details>", ""] if same else []
    *named, method = remarks(comparison)
    listed = [f"- {_literal(words)}" for words in named]
    return "\n".join([f"### voipbench: {headline(comparison)}", "", *table(changed), *folded, *listed, "", method, ""])
