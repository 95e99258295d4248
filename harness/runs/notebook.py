"""A run's results as the table that a notebook shows."""

from collections import Counter
from collections.abc import Iterable, Sequence
from html import escape

from ...scenarios import Result
from ...scenarios.quantities import QUANTITIES
from ..console import printable

_MOST_ROWS = 60
_MOST_CHARACTERS = 200
_MOST_FIGURES = 3
_KEYS = ("test", "condition", "path", "device", "codec", "seed")
# These can be read on a light page and on a dark one.
_COLOURS = {"pass": "#2e9e44", "fail": "#e5484d", "invalid": "#c77700"}


def results_html(title: str, results: Sequence[Result], error: str | None) -> str:
    """A table with a row for each result. Of very many it keeps the failed and invalid ones, and then the earliest."""
    by_urgency = sorted(range(len(results)), key=lambda index: results[index].verdict not in ("fail", "invalid"))
    shown = [results[index] for index in sorted(by_urgency[:_MOST_ROWS])]
    counts = Counter(result.verdict for result in results)
    lines = [title, error, ", ".join(f"{count} {verdict}" for verdict, count in counts.items())]
    if len(shown) < len(results):
        lines.append(f"Showing {len(shown)} of {len(results)}, with failures before others. rows() gives them all.")
    if any(result.indicative for result in shown):
        lines.append("* Indicative: something stood in for what the standard prescribes.")
    head = "<br>".join(_text(line) for line in lines if line)
    # Without these classes, Jupyter would typeset what stands between two dollar signs.
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{head}</p>{_table(shown)}</div>'


def _table(results: Sequence[Result]) -> str:
    """Leaves out each column that is empty."""
    columns = {key.capitalize(): [_cell(str(getattr(result, key))) for result in results] for key in _KEYS}
    present = {name for result in results for name in result.values}
    for name, quantity in QUANTITIES.items():
        if quantity.is_headline_among(present):
            texts = [quantity.shown(result.values[name]) if name in result.values else "" for result in results]
            columns[quantity.heading.replace("\n", " ")] = [_cell(text, "text-align:right") for text in texts]
    columns["Values"] = [_cell(_figures(result)) for result in results]
    columns["Verdict"] = [_verdict_cell(result) for result in results]
    columns["Reason"] = [_cell(result.reason or "") for result in results]
    columns = {heading: cells for heading, cells in columns.items() if set(cells) - {_cell("")}}
    headings = _row(f'<th style="text-align:left">{heading}</th>' for heading in columns)
    rows = "".join(map(_row, zip(*columns.values(), strict=True)))
    return f"<table><thead>{headings}</thead><tbody>{rows}</tbody></table>"


def _figures(result: Result) -> str:
    """The main values, in words, of a result that has none with a column of its own."""
    if any(QUANTITIES[name].is_headline_among(result.values) for name in result.values):
        return ""
    limited = {check.name for check in result.checks if check.force != "guard"}
    names = [name for name in result.values if QUANTITIES[name].figure or name in limited]
    return ", ".join(
        f"{QUANTITIES[name].label} {QUANTITIES[name].with_unit(result.values[name], result.bounds.get(name))}"
        for name in names[:_MOST_FIGURES]
    )


def _verdict_cell(result: Result) -> str:
    mark = "*" if result.indicative else ""
    return _cell(result.verdict + mark, f"color:{_COLOURS.get(result.verdict, 'inherit')}")


def _row(cells: Iterable[str]) -> str:
    return f"<tr>{''.join(cells)}</tr>"


def _cell(text: str, style: str = "") -> str:
    return f'<td style="text-align:left;{style}">{_text(text)}</td>' if text else "<td></td>"


def _text(text: str) -> str:
    """A user's text, made safe and short enough for the page."""
    if len(text) > _MOST_CHARACTERS:
        text = f"{text[:_MOST_CHARACTERS]}…"
    return escape(printable(text))
